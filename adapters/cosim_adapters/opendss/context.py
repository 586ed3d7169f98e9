"""Private OpenDSS engines that open no window, run no program and write only to a scratch folder."""

import atexit
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

import opendssdirect

from cosim_adapters.controls import MAX_CONTROL_ITERATIONS
from cosim_adapters.errors import DISK_FULL, ComputationError
from cosim_adapters.results import MAX_ITERATIONS, TOLERANCE_PU

DSSException = opendssdirect.DSSException
_TOO_MANY_CONTROL_ITERATIONS = 485
WHOLE_MATRIX = 2

# opendssdirect never frees a context (32 MB each with a large feeder), so finished ones are used again.
_idle: list[Any] = []


@cache
def scratch() -> Path:
    """This process's temporary folder, which is the only place that OpenDSS may write to."""
    folder = tempfile.mkdtemp(prefix="cosim-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def scratch_folder() -> Iterator[str]:
    """One within `scratch`, for the length of a `with`."""
    try:
        with tempfile.TemporaryDirectory(dir=scratch(), ignore_cleanup_errors=True) as folder:
            yield folder
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        raise ComputationError(
            f"{tempfile.gettempdir()}: the disk for temporary files is full. Make room, or set TMPDIR."
        ) from error


class Lease:
    """Holds a borrowed engine for the length of a function."""


def _require_c_interface(engine: Any) -> None:
    """Reading in bulk takes OpenDSSDirect.py's private handle on the C library. Say so if a release has changed it."""
    handle = getattr(engine, "_api_util", None)
    if not all(hasattr(handle, name) for name in ("ffi", "lib_unpatched", "ctx")):
        raise ComputationError(
            f"OpenDSSDirect.py {opendssdirect.__version__} does not give its C library as cosim expects. "
            "Install one that does: pip install 'opendssdirect.py<0.10'."
        )


def borrow(owner: object) -> Any:
    """An empty engine that returns NumPy arrays, for as long as `owner` lives."""
    # These four switches are process-wide.
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    opendssdirect.Basic.AllowDOScmd(False)
    opendssdirect.Basic.AllowForms(False)
    try:
        dss = _idle.pop()
    except IndexError:
        fresh = opendssdirect.NewContext()
        _require_c_interface(fresh)
        dss = type(fresh)(fresh._api_util, prefer_lists=False)
    dss.Basic.DataPath(str(scratch()))
    # Clear keeps these settings from the last feeder, and some can be set only while a circuit exists.
    for command in (
        "clear",
        "new circuit.blank",
        "set defaultbasefrequency=60 earthmodel=deri seasonrating=no",
        "clear",
    ):
        dss.Text.Command(command)
    weakref.finalize(owner, _idle.append, dss)
    return dss


@cache
def vocabulary() -> tuple[list[str], list[str]]:
    """OpenDSS's commands and Set options, in the order in which it resolves abbreviations."""
    executive = opendssdirect.Executive
    commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
    return commands, [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]


def tighten(dss: Any) -> None:
    """Replace OpenDSS's loose defaults: 15 iterations, 10 control iterations and 1e-4 pu."""
    dss.Solution.MaxIterations(MAX_ITERATIONS)
    dss.Solution.MaxControlIterations(MAX_CONTROL_ITERATIONS)
    dss.Solution.Convergence(TOLERANCE_PU)


def build_matrix(dss: Any) -> None:
    """Build the whole admittance matrix, and the arrays by node, among which are the voltage bases."""
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)


class Solved(NamedTuple):
    """How a power flow ended."""

    failure: str | None = None
    """Why there is no solution."""
    settled: bool = True
    """False if the controls kept hunting. The solution is then that of their last move."""


def _control_loop(dss: Any, power_flow: Callable[[], bool]) -> bool:
    """OpenDSS's own loop, around a power flow of ours. Returns whether both came to rest."""
    dss.Solution.InitSnap()
    for iteration in range(1, MAX_CONTROL_ITERATIONS):
        dss.Solution.ControlIterations(iteration)
        settled = power_flow()
        dss.Solution.CheckControls()
        if dss.Solution.ControlActionsDone():
            return settled
    dss.CtrlQueue.DoAllQueue()
    power_flow()
    return False


def solve(dss: Any, power_flow: Callable[[], bool] | None = None, native: bool = False) -> Solved:
    """One power flow with its controls. A `power_flow` takes the place of each solve between their moves.

    With `native`, it is a whole step of the circuit's solution mode.
    """
    settled = True
    try:
        if power_flow:
            settled = _control_loop(dss, power_flow)
        elif native:
            dss.Solution.Solve()
        else:
            dss.Solution.SolveSnap()
    except DSSException as error:
        dss.Text.Command("!")  # any command lifts the abort flag, which would block later solves
        if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
            return Solved(" ".join(str(error.args[1]).split()))
        settled = False
        dss.CtrlQueue.DoAllQueue()  # a control whose action is only cleared away stays armed, and never acts again
        dss.Solution.SolveNoControl()
    # OpenDSS takes voltages that are not numbers for converged.
    if dss.Solution.Converged() and isfinite(dss.Circuit.TotalPower()[0]):
        return Solved(None, settled)
    return Solved(f"the power flow did not converge in {MAX_ITERATIONS} iterations")
