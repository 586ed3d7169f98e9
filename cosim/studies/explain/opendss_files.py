"""`plan.dss`: a plan as files that plain OpenDSS runs."""

from collections.abc import Iterator

import numpy as np

from cosim.agents.recording import Recording
from cosim.runs.data import RunData
from cosim.studies.explain.verification import IMPORT_TOLERANCE
from cosim_adapters.opendss.export import MASTER, Export, Feed, export_run, import_in_plain_opendss, off_the_clock

_NODE_STEPS = 150_000
"""Nodes × steps that are solved again from the files, which takes about a second."""
_FEWEST_STEPS = 24
_SMALL_IMPORT = 0.01
"""Of the feeder's load. Where the import passes through 0, the tolerance is a share of this."""


def add_opendss_files(run: RunData, plan: Recording) -> None:
    """Give a run the files of a plan's replay. They are tried in plain OpenDSS, and a warning says if they differ."""
    case = plan.case
    title = f"A plan by cosim: {case.scenario.title or case.model.script.path.name}"
    export = export_run(case.model, case.demand, list(_feeds(plan)), title)
    run.texts[MASTER] = export.text
    run.data_files |= export.files
    run.summary.warnings = [*run.summary.warnings, *_differences(plan, export)]


def _differences(plan: Recording, export: Export) -> Iterator[str]:
    case = plan.case
    steps = min(max(_NODE_STEPS // case.network.grid.size, _FEWEST_STEPS), len(case.timeline))
    ours_kw = plan.outcome.flow.import_kw[0, :steps]
    theirs_kw = import_in_plain_opendss(export, steps)
    tolerance_kw = IMPORT_TOLERANCE * np.maximum(np.abs(ours_kw), _SMALL_IMPORT * max(case.network.load_kw, 1.0))
    differing = np.flatnonzero(~(np.abs(theirs_kw - ours_kw) <= tolerance_kw))
    if names := off_the_clock(case.model, case.demand):
        yield (
            f"OpenDSS knows no daylight saving. So in {MASTER}, {names[0].capitalize()} is an hour off once the clock "
            "has changed, and the import differs from the plan's."
        )
    elif len(differing):
        step = int(differing[0])
        theirs = "no solution" if np.isnan(theirs_kw[step]) else f"an import of {theirs_kw[step]:,.1f} kW"
        yield (
            f"{MASTER} does not repeat this plan: at {case.timeline.label(step)}, plain OpenDSS finds {theirs}, where "
            f"the plan has {ours_kw[step]:,.1f} kW. To repeat it, simulate plan.toml."
        )


def _feeds(plan: Recording) -> Iterator[Feed]:
    """All that was fed in at a port, and what the PV's inverters held back."""
    case = plan.case
    history = plan.history
    for port, kva in history.injected_kva.items():
        batteries = [
            f"{battery.name} ({battery.kw:,.1f} kW, {battery.kwh:,.1f} kWh)"
            for battery, own in zip(case.scenario.battery, plan.ports, strict=True)
            if own.bus == port.bus and set(port.pairs) <= set(own.pairs)
        ]
        subject = f"Battery {' and '.join(batteries)}" if batteries else "Another simulator"
        yield Feed(f"{subject} at bus {port.bus}", port, kva)
    withheld_kva = np.array(history.withheld_kva).reshape(len(case.timeline), -1).T
    for name, inverter, kva in zip(case.scenario.inverter_names, case.network.inverters, withheld_kva, strict=True):
        yield Feed(f"What the inverter of {name} holds back", case.network.loads[inverter.load].port, -kva)
