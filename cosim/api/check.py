"""`cosim check`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from cosim.agents.control_room import ControlRoom
from cosim.assessment.reliability.model import reliability_of
from cosim.scenario.case import Case
from cosim.scenario.files.source import Target
from cosim.scenario.loading import load_case
from cosim.scenario.resolve.sites import candidate_ports
from cosim.scenario.tariff_words import tariff_in_words
from cosim.studies.check.description import describe_feeder, feeder_warnings
from cosim.studies.check.model_faults import model_faults
from cosim.studies.check.snapshot import snapshot_figures
from cosim.studies.explain.offers import check_offers
from cosim.studies.plan.searching import check_algorithm
from cosim.studies.plan.with_pv import check_pv
from cosim.studies.wires.options import check_wires
from cosim_adapters.collector import collector_paused
from cosim_adapters.errors import InputError


@collector_paused()
def check(target: Target) -> dict[str, Any]:
    """Check a scenario and its feeder, without running it.

    Args:
        target: A scenario file, a dict like one, a feeder file or a built-in name.

    Returns:
        The "target", a summary of the "feeder" and of each of its "series", the "tariff" in words, the
            "assumptions" that were made, and "warnings".

    Raises:
        InputError: With every problem, if there are any.
    """
    case = load_case(target)
    if problems := _problems_of_runs(case):
        raise InputError(*problems)
    model = case.untouched or case.model  # without the scenario's devices
    flow = snapshot_figures(model)
    return {
        "target": case.label,
        "feeder": describe_feeder(model.network, flow),
        "series": [summary.model_dump() for summary in case.inputs],
        "tariff": list(tariff_in_words(case.scenario)),
        "assumptions": list(case.notes),
        "warnings": [
            *case.changed_inputs,
            *case.warnings,
            *feeder_warnings(case, flow),
            *model_faults(case),
            *check_wires(case),
        ],
    }


def _problems_of_runs(case: Case) -> list[str]:
    """What would stop a plan or a simulation once it had begun, each said once."""
    scenario = case.scenario
    batteries = list(scenario.battery)
    if batteries:  # each chain of `[controllers]` is tried on the first battery
        batteries += [batteries[0].model_copy(update={"controller": chain}) for chain in scenario.controllers.values()]
    checks: list[Callable[[], object]] = [
        partial(reliability_of, case),
        partial(check_algorithm, scenario.plan),
        partial(candidate_ports, case),
        partial(check_offers, case),
        partial(check_pv, case),
        partial(check_wires, case),
        partial(ControlRoom, case, []),
        *(partial(ControlRoom, case, [battery]) for battery in batteries),
    ]
    problems: list[str] = []
    for attempt in checks:
        try:
            attempt()
        except InputError as error:
            problems += error.problems
    return list(dict.fromkeys(problems))
