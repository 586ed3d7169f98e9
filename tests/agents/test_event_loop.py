"""Only a notebook needs asyncio's private functions. Without them it gets a clear error, and its loop lives on."""

import asyncio

import pytest

from cosim.agents.recording import Recording
from cosim.agents.world import cosimulate
from cosim.scenario.loading import load_case
from cosim_adapters.errors import ComputationError
from support import profile, scenario

STEPS = 4
ADVICE = "inside a running event loop.*from a script"
PRIVATE = ["_leave_task", "_enter_task", "_set_running_loop"]


def new_recording():
    battery = '[[battery]]\nbus = "b"\nkw = 100\nkwh = 400\ncontroller = { kind = "peak_shaving", limit_kw = 800 }\n'
    return Recording(load_case(scenario(profile(load=[0.5, 1.0] * (STEPS // 2)) + battery)))


def in_a_notebook(function):
    async def cell():
        loop = asyncio.get_running_loop()
        task = asyncio.current_task()
        try:
            function()
        finally:
            assert asyncio.get_running_loop() is loop
            assert asyncio.current_task() is task
            await asyncio.sleep(0)

    asyncio.run(cell())


def test_a_notebook_gets_the_same_run_as_a_script():
    expected = new_recording()
    cosimulate(expected, lambda: None)
    recording = new_recording()
    in_a_notebook(lambda: cosimulate(recording, lambda: None))
    assert recording.table().to_numpy() == pytest.approx(expected.table().to_numpy())


def test_the_notebooks_loop_outlives_a_failed_run():
    def fail():
        raise OSError("the disk is full")

    with pytest.raises(OSError, match="the disk is full"):
        in_a_notebook(lambda: cosimulate(new_recording(), fail))


@pytest.mark.parametrize("name", PRIVATE)
def test_without_a_private_function_a_notebook_is_told_what_to_do(monkeypatch, name):
    monkeypatch.delattr(asyncio, name)
    with pytest.raises(ComputationError, match=ADVICE):
        in_a_notebook(lambda: cosimulate(new_recording(), lambda: None))


def test_so_it_is_if_one_takes_other_arguments(monkeypatch):
    monkeypatch.setattr(asyncio, "_leave_task", lambda task: None)
    with pytest.raises(ComputationError, match=ADVICE):
        in_a_notebook(lambda: cosimulate(new_recording(), lambda: None))


def test_a_script_needs_none_of_them(monkeypatch):
    for name in PRIVATE:
        monkeypatch.delattr(asyncio, name)
    recording = new_recording()
    cosimulate(recording, lambda: None)
    assert recording.steps_done == STEPS
