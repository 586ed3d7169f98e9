"""A new release of Numba either still gives the right answer, or says what to install."""

import runpy
import subprocess
import sys

import numba
import numba.extending
import numpy as np
import pytest
from llvmlite import ir

from cosim import compiled
from cosim.flow import batch, lanes
from cosim_adapters.errors import ComputationError
from support import TWO_BUS, compile_text, in_both_engines, scaled, write

ADVICE = r"cannot be compiled with Numba .* pip install"

TAKE_NRT_AWAY = """
import logging
from numba.core.cpu import CPUTargetOptions

logging.basicConfig()
owner = next(base for base in CPUTargetOptions.__mro__ if "_nrt" in vars(base))
del owner._nrt
"""

EACH_DECORATOR = """
import numpy as np
from cosim.compiled import compiled, inlined, inner_loop, vectorised

@inlined
def square(x):
    return x * x

@vectorised
def sum_of_squares(values):
    total = 0.0
    for index in range(len(values)):
        total += square(values[index])
    return total

@inner_loop
def norm(values):
    return sum_of_squares(values) ** 0.5

@compiled
def diagonal(count):
    return norm(np.ones(count))

print(diagonal(9))
"""


def solve_two_buses():
    model = compile_text(TWO_BUS)
    return in_both_engines(model, scaled(model.network, [1.0]))


def test_reference_counting_is_off_in_inner_loops():
    """If this fails with a new Numba, the results are still right, but searches have become slower."""
    assert compiled.inlined(lambda: None).targetoptions["_nrt"] is False


def test_code_compiles_without_the_option_for_reference_counting():
    script = write("without_nrt.py", TAKE_NRT_AWAY + EACH_DECORATOR)
    process = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert process.returncode == 0, process.stderr
    assert float(process.stdout) == 3.0
    assert process.stderr.count("searches will be slower") == 1


def test_the_option_is_left_out_if_its_table_has_moved(monkeypatch, caplog):
    monkeypatch.delattr("numba.core.cpu.CPUTargetOptions")
    inlined = runpy.run_path(compiled.__file__)["inlined"]
    assert "_nrt" not in inlined(lambda: None).targetoptions
    assert "searches will be slower" in caplog.text


@pytest.mark.parametrize(("module", "name"), [(numba.extending, "lower_builtin"), (ir, "VectorType")])
def test_lanes_that_cannot_be_defined_say_what_to_install(monkeypatch, module, name):
    monkeypatch.delattr(module, name)
    with pytest.raises(ComputationError, match=ADVICE):
        runpy.run_path(lanes.__file__)


def test_a_kernel_that_cannot_be_compiled_says_what_to_install(monkeypatch):
    @numba.njit
    def fill(rows):
        lanes.store(rows, 0, 1.0)

    # The real kernel would come from the cache.
    monkeypatch.setattr(batch, "solve_cases", lambda *_: fill(np.zeros((1, lanes.WIDTH))))
    monkeypatch.delattr(ir.IRBuilder, "shuffle_vector")
    with pytest.raises(ComputationError, match=ADVICE):
        solve_two_buses()


def test_another_failure_of_the_kernel_is_not_blamed_on_numba(monkeypatch):
    def run_out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr(batch, "solve_cases", run_out_of_memory)
    with pytest.raises(MemoryError):
        solve_two_buses()
