"""Where a case does not fit its tariff."""

from collections.abc import Iterator

from cosim.scenario.case import Case
from cosim.scenario.costs.energy import Peak
from cosim_adapters.levels import buses_behind_meter


def tariff_warnings(case: Case) -> list[str]:
    return [*_coarse_steps(case), *_sites_past_the_meter(case)]


def _sites_past_the_meter(case: Case) -> Iterator[str]:
    plan = case.scenario.plan
    if not case.network.grid.meter:
        return
    behind = buses_behind_meter(case.network)
    named = [*(plan.allocation or plan.buses or ()), *(plant.bus for plant in plan.pv)]
    if outside := [str(bus) for bus in named if case.network.port(bus).bus not in behind]:
        yield f"Bus {outside[0]} is not behind tariff.meter, so what is built there hardly changes the bill."


def _coarse_steps(case: Case) -> Iterator[str]:
    step_minutes = 60 * case.timeline.step_hours
    peaks = [cost for cost in case.scenario.costs.values() if isinstance(cost, Peak) and cost.weight]
    shortest = min((cost.interval_minutes or step_minutes for cost in peaks), default=step_minutes)
    if step_minutes > shortest * (1 + 1e-9):
        yield (
            f"Demand is billed over {shortest:g} minutes, and the steps are of {step_minutes:g}. They hide the "
            "shorter peaks, so the demand charges come out too low."
        )
