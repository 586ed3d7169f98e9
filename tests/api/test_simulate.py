import asyncio
from pathlib import Path

import numpy as np
import pytest

import cosim
from support import POMPERN_PLANS, VILLAGE, profile, scenario, two_bus_voltage, write

LOSSLESS = 'bus = "b"\nkw = 300\nkwh = 1000\nsoc_limits = [0, 1]\nround_trip_efficiency = 1\n'


def paper_plan(study):
    """Pompern et al. 2023, eqs. 3 to 7, written out here apart from the project's own encoding."""
    bus, a, b = POMPERN_PLANS[study]
    angles = 2 * np.pi * np.outer(np.arange(1, 26), np.arange(1, 9)) / 24
    energy = 1000 * (np.cos(angles) @ a + np.sin(angles) @ b)
    change, kwh = np.diff(energy), np.ptp(energy) / 0.8
    p_kw = -np.where(change > 0, change / 0.9**0.5, change * 0.9**0.5)
    return write(
        "paper.toml",
        f'extends = "{study}"\n[[battery]]\nbus = "{bus}"\nkw = {abs(p_kw).max()}\nkwh = {kwh}\nsoc_limits = [0.2, 1]\n'
        f'soc_initial = {0.2 + (energy[0] - energy.min()) / kwh}\ncontroller = {{kind = "schedule", p_kw = {p_kw.tolist()}}}',
    )


@pytest.mark.parametrize(
    ("study", "before", "after"),
    [
        ("pompern2023-33", (199.503, 4466.63, 4630.18, 27_819_330), (172.429, 4288.19, 3814.37, 25_928_573)),
        ("pompern2023-69", (215.250, 5754.75, 4765.12, 31_037_485), (198.438, 5762.11, 4088.13, 29_443_781)),
    ],
)
def test_pompern_gives_the_independently_recomputed_figures(study, before, after):
    run = cosim.simulate(paper_plan(study))
    for key, cost, expected in (("baseline", "baseline", before), ("metrics", "value", after)):
        figures = [run[key][name] for name in ("vdi_pct", "loss_kwh", "peak_import_kw")]
        assert [*figures, run["objective"][cost]] == pytest.approx(expected, rel=1e-5)
    assert run["verification"]["objective_relative_error"] < 1e-6
    assert run["verification"]["max_voltage_error_pu"] < 1e-6
    assert not run["warnings"]


def test_pompern_size_lifetime_and_payback_are_as_published():
    run = cosim.simulate(paper_plan("pompern2023-33"))
    (battery,) = run["batteries"]
    assert (battery["kwh"], battery["kw"], battery["cycle_life_years"]) == pytest.approx(
        (5334.2, 943.9, 8.8247), rel=1e-4
    )
    assert run["economics"]["payback_years"] == pytest.approx(533_420 / 365 / (3810.867 - 3313.178), rel=1e-4)


def test_a_schedule_acts_in_its_own_step_and_is_cut_to_what_the_battery_can_do():
    schedule = 'controller = {kind = "schedule", p_kw = [400, 300, -100, 0]}'
    run = cosim.simulate(scenario(f'[time]\nsteps = 4\n[[battery]]\nname = "x"\n{LOSSLESS}{schedule}'))
    table = run.timeseries
    assert table["x.p_kw"].tolist() == pytest.approx([300, 200, -100, 0])
    assert table["x.soc"].tolist() == pytest.approx([0.2, 0, 0.1, 0.1])
    np.testing.assert_allclose(table["v_min_pu"], two_bus_voltage([700, 800, 1100, 1000]), atol=1e-8)
    assert "more than its limits allow in 2 of 4 steps" in run["warnings"][0]


def test_two_batteries_on_one_bus_add_up():
    battery = f'[[battery]]\n{LOSSLESS}controller = {{kind = "schedule", p_kw = [150]}}\n'
    run = cosim.simulate(scenario(f"[time]\nsteps = 1\n{battery}{battery}"))
    assert run["metrics"]["v_min_pu"] == pytest.approx(two_bus_voltage(700), abs=1e-8)


def test_the_optimizer_agent_buys_low_and_sells_high_each_day():
    prices = [0.1] * 2 + [0.2] * 20 + [0.9] * 2
    day_ahead = 'controller = {kind = "optimal", every_steps = 24}'
    only_energy = "[objective]\ndefault_costs = false\n[costs.energy]\n"
    run = cosim.simulate(
        scenario(
            f"[time]\nsteps = 48\n[tariff]\nimport_per_kwh = {prices}\n{only_energy}[[battery]]\n{LOSSLESS}{day_ahead}"
        )
    )
    # Each day it fills up at 0.1, and is back at half by selling 500 kWh at 0.9.
    assert run["objective"]["baseline"] - run["objective"]["value"] == pytest.approx(365 * 500 * 0.8, rel=1e-5)
    assert run.timeseries["b1.soc"].iloc[[1, 23, 25, 47]].tolist() == pytest.approx([1, 0.5, 1, 0.5], abs=1e-5)


def test_peak_shaving_holds_its_limit_in_the_very_step_while_energy_lasts():
    battery = '[[battery]]\nbus = "farm"\nkw = 900\nkwh = 2800\ncontroller = {kind = "peak_shaving", limit_kw = 2500}'
    run = cosim.simulate(
        scenario(profile(load=[0.8, 1, 1.1, 1.1, 1.1]) + f'[loads]\nprofile = "load"\n{battery}', VILLAGE)
    )
    table = run.timeseries
    assert table["import_kw"].iloc[:3].tolist() == pytest.approx([2500] * 3, rel=1e-4)
    assert table["b1.p_kw"].iloc[0] < 0
    assert table["b1.soc"].iloc[-1] == pytest.approx(0.1)
    assert table["import_kw"].iloc[-1] > 3000


def test_it_runs_inside_a_running_event_loop():
    async def notebook_cell():
        run = cosim.simulate("pompern2023-33")
        await asyncio.sleep(0)  # the notebook's own loop still works
        return run

    assert asyncio.run(notebook_cell())["metrics"]["loss_kwh"] == pytest.approx(4466.63, rel=1e-5)


def test_a_file_that_cannot_be_replaced_does_not_cost_the_run(monkeypatch):
    first = cosim.simulate("ieee33", out="run", changes={"time": {"steps": 2}})
    replace = Path.replace

    def as_on_windows(path, target):
        if Path("run/timeseries.csv").absolute() in (path.absolute(), Path(target).absolute()):
            raise PermissionError(13, "The file is in use")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    second = cosim.simulate("ieee33", out="run", changes={"time": {"steps": 3}}, force=True)
    assert cosim.Run.load("run").result == first.result
    assert len(cosim.Run.load("run-2").timeseries) == 3
    assert "This run is in" in second["warnings"][-1]
