"""Check our time steps against OpenDSS's own daily, yearly or duty mode on the untouched files."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.opendss import context
from cosim_adapters.opendss.extract import as_complex
from cosim_adapters.opendss.feeder import Feeder, import_and_loss_kva
from cosim_adapters.opendss.model import FeederModel, run_script
from cosim_adapters.opendss.timing import set_clock
from cosim_adapters.readings import Reading
from cosim_adapters.results import Demand

_SAME_IMPORT = 1e-6
"""As a share of the import. Below it, no element is looked for as the cause."""


class Difference(NamedTuple):
    """The worst over some steps."""

    steps: int = 0
    voltage_pu: float = 0.0
    node: str = ""
    step: int = 0
    import_kw: float = 0.0
    loss_kw: float = 0.0
    largest_import_kw: float = 0.0
    element: str = ""
    """Whose power differs most, at the step with the worst import."""
    element_kva: float = 0.0


class NativeRun:
    """OpenDSS does all that time touches. Only the clock is set before each step, so that steps may be left out."""

    def __init__(self, model: FeederModel) -> None:
        self._model = model
        self.dss = context.borrow(self)
        run_script(self.dss, model.script)
        model.timing.enter(self.dss, model.network.controls)

    def solve(self, end_hours: float) -> Reading:
        """Take the step that ends at this time, in OpenDSS's own mode."""
        dss = self.dss
        set_clock(dss, max(end_hours - self._model.timing.step_s / 3600, 0.0))
        solved = context.solve(dss, native=True)
        import_kva, loss_kva = import_and_loss_kva(dss)
        return Reading(
            converged=solved.failure is None and solved.settled,
            import_kva=import_kva,
            loss_kva=loss_kva,
            volts=as_complex(dss.Circuit.YNodeVArray()),
        )


def against_native(
    model: FeederModel, demand: Demand, tell: Callable[[float], None] | None = None
) -> Difference | None:
    """Both go through the demand's steps from the same start, up to any that either cannot solve or settle.

    Args:
        model: The feeder.
        demand: What our steps apply. It has the times at which they end.
        tell: Is told the share of the steps that is done.

    Returns:
        The worst differences, or None if not even the first step could be compared.
    """
    assert demand.end_hours is not None
    ours = Feeder(model, demand)
    native = NativeRun(model)
    network = model.network
    nodes = network.phase_nodes
    worst = Difference()
    for step, end_hours in enumerate(demand.end_hours.tolist()):
        solved = ours.solve(step)
        theirs = native.solve(end_hours)
        if solved.failure or not solved.settled or not theirs.converged:
            break
        reading = ours.read(loading=False)
        gaps = np.abs(reading.volts - theirs.volts)[nodes] / network.base_volts[nodes]
        if gaps.max() >= worst.voltage_pu:
            node = network.grid.node_names[nodes[gaps.argmax()]]
            worst = worst._replace(voltage_pu=float(gaps.max()), node=node, step=step)
        import_kw = abs(reading.import_kva - theirs.import_kva)
        if import_kw > max(worst.import_kw, _SAME_IMPORT * abs(theirs.import_kva)):
            element, kva = _furthest_element(ours.dss, native.dss)
            worst = worst._replace(element=element, element_kva=kva)
        worst = worst._replace(
            steps=step + 1,
            import_kw=max(worst.import_kw, import_kw),
            loss_kw=max(worst.loss_kw, abs((reading.loss_kva - theirs.loss_kva).real)),
            largest_import_kw=max(worst.largest_import_kw, abs(theirs.import_kva)),
        )
        ours.finish_step()
        if tell:
            tell((step + 1) / demand.steps)
    return worst if worst.steps else None


def _powers(dss: Any) -> dict[str, complex]:
    """The kVA that each element takes in, which for a line is its loss."""
    kva: Complexes = as_complex(dss.Circuit.AllElementLosses())
    names = (name.lower() for name in dss.Circuit.AllElementNames())
    return {name: value for name, value in zip(names, kva.tolist(), strict=True) if not name.startswith("vsource.")}


def _furthest_element(ours: Any, native: Any) -> tuple[str, float]:
    theirs = _powers(native)
    gaps = {name: abs(kva - theirs.get(name, 0j)) for name, kva in _powers(ours).items()}
    name = max(gaps, key=gaps.__getitem__, default="")
    return name.capitalize(), gaps.get(name, 0.0)
