"""How much more load or PV a plan takes before it breaks a limit."""

from bisect import bisect_left
from dataclasses import replace

from cosim.planning.planner import best_at
from cosim.problem.assets.battery import BatteryAsset
from cosim.runs.service import Margin
from cosim.scenario.drawn_years import Scaling
from cosim.storage.design import Design
from cosim.studies.service.draws import OtherYears

_STEPS_PCT = (0.1, 0.5, 1, 1.5, 2, 3, 4, 5, 7, 10, 13, 16, 20, 30, 50)
"""Four runs find the place among these."""
_FEW_STEPS_PCT = (1, 3, 10)
"""Two do, where a run is dear."""
_SCHEDULING_ROUNDS = 4


def margin_of(
    years: OtherYears, asset: BatteryAsset, design: Design, *, of_pv: bool, with_foresight: bool, coarse: bool
) -> Margin:
    """By bisection over a few steps, with the sizes of a design that keeps the limits as things are.

    Args:
        years: Gives the plan's own years with more of something.
        asset: What is open about the batteries' schedules.
        design: Its sites and sizes.
        of_pv: Whether all PV is raised, or else all loads.
        with_foresight: Whether the batteries get their best schedule, or else run under the controller.
        coarse: Whether fewer steps are tried.
    """
    subject = "PV" if of_pv else "load"
    steps_pct = _FEW_STEPS_PCT if coarse else _STEPS_PCT

    def breaks(more_pct: float) -> bool:
        years.progress(f"Trying {more_pct:g} % more {subject}", 0.0)
        factor = 1 + more_pct / 100
        service = years.service(Scaling(pv=factor) if of_pv else Scaling(loads=factor))
        if not with_foresight:
            return not service.run(design).keeps_limits
        problem = service.problem
        assets = held_at_sizes(replace(asset, fades=problem.case.timeline.has_years), design)
        start = problem.idle(assets, problem.sites_of(design))
        return best_at(problem, assets, start, _SCHEDULING_ROUNDS).score.violation > 0

    first_broken = bisect_left(steps_pct, True, key=breaks)
    return Margin(
        of="pv" if of_pv else "load",
        holds_pct=steps_pct[first_broken - 1] if first_broken else 0.0,
        breaks_pct=steps_pct[first_broken] if first_broken < len(steps_pct) else None,
        with_foresight=with_foresight,
    )


def held_at_sizes(asset: BatteryAsset, design: Design) -> list[BatteryAsset]:
    """For each of a design's batteries, the asset with only its schedule left open."""
    return [asset.at_size_of(battery) for battery in design.batteries]
