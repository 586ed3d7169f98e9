"""`cosim check`."""

from typing import Any

from cosim.agents.control_room import ControlRoom
from cosim.assessment.reliability.model import reliability_of
from cosim.scenario.files.source import Target
from cosim.scenario.loading import load_case
from cosim.scenario.resolve.sites import candidate_ports
from cosim.studies.check.description import describe_feeder, feeder_warnings
from cosim.studies.check.model_faults import model_faults
from cosim.studies.check.snapshot import snapshot_figures
from cosim.studies.plan.searching import check_algorithm
from cosim_adapters.collector import collector_paused
from cosim_adapters.errors import InputError


@collector_paused()
def check(target: Target) -> dict[str, Any]:
    """A summary of a scenario and its feeder, with warnings. InputError lists every problem, if there are any."""
    case = load_case(target)
    problems: list[str] = []
    scenario = case.scenario
    driven = [
        b.model_copy(update={"controller": chain})
        for chain in scenario.controllers.values()
        for b in scenario.battery[:1]
    ]
    checks: list[Any] = [
        (reliability_of, case),
        (check_algorithm, scenario.plan),
        (candidate_ports, case),
        (ControlRoom, case, []),
    ]
    for function, *arguments in checks + [(ControlRoom, case, [battery]) for battery in (*scenario.battery, *driven)]:
        try:
            function(*arguments)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))
    model = case.untouched or case.model  # without the scenario's devices
    flow = snapshot_figures(model)
    return {
        "target": case.label,
        "feeder": describe_feeder(model.network, flow),
        "series": [summary.model_dump() for summary in case.inputs],
        "assumptions": list(case.notes),
        "warnings": [*case.changed_inputs, *feeder_warnings(case, flow), *model_faults(case)],
    }
