"""Settle what `[plan]` leaves open, and say what was assumed."""

from dataclasses import replace
from math import ceil, floor, inf, log10

import numpy as np

from cosim.assessment.limits.checks import LOADING
from cosim.assessment.limits.reach import Means
from cosim.assessment.limits.strain import Strain
from cosim.problem.assets.battery import BatteryAsset, Bounds, Cap, durations_within
from cosim.scenario.case import Case
from cosim.scenario.resolve.sites import describe_sites, site_settings
from cosim.scenario.schema.batteries import LEAST_KWH_PER_KVA, Plan
from cosim.scenario.years import Project
from cosim.storage.battery import Cells
from cosim_adapters.errors import InputError
from cosim_adapters.network import Port

_DEFAULT_HOURS = 6
"""Of the largest battery, at its largest rating."""
_LEAST_BOUND_PER_KVA = LEAST_KWH_PER_KVA / 10
"""An inverter may be allowed no cells, and the planner's scales must not be 0 then."""


def strained_elements(case: Case, strain: Strain) -> set[str]:
    """The elements behind which a battery may be needed: those that are overloaded, or will be as the loads grow."""
    checks = strain.checks
    growth = 1.0
    if not case.timeline.has_years:
        growth = max(1 + case.scenario.loads.growth_per_year, 1.0) ** Project.of(case.scenario).years
    currents = np.flatnonzero(checks.figure == LOADING)
    loading_pct = (checks.limit + checks.scale * strain.worst.max(axis=0))[currents]
    beyond = np.flatnonzero(checks.binds[currents] & (growth * loading_pct > checks.limit[currents]))
    grid = case.network.grid
    return {grid.ammeters[index].element.name for index in beyond.tolist()} | {grid.monitored}


def with_size_bounds(case: Case, ports: tuple[Port, ...], peak_kw: float) -> Case:
    """The case with `plan.kw` and `plan.kwh`, by default from the feeder's peak, and with notes on what is assumed."""
    settings = case.scenario.plan
    kw = settings.kw or (0.0, _default_kw(settings, peak_kw))
    durations = settings.hours or [_DEFAULT_HOURS, *(product.kwh / product.kw for product in settings.product)]
    kwh = settings.kwh or (0.0, max(durations) * kw[1])
    bounds = {"kw": kw, "kwh": kwh}
    assumed = [f"{key} = [{low:g}, {high:g}]" for key, (low, high) in bounds.items() if not getattr(settings, key)]
    assumed += settings.assumed("soc_limits", "round_trip_efficiency")
    notes = list(case.notes)
    if assumed:
        notes.append(f"Planned batteries: {', '.join(assumed)}.")
    if settings.buses is None and settings.allocation is None:
        notes.append(describe_sites(case, ports))
    scenario = case.scenario.model_copy(update={"plan": settings.model_copy(update=bounds)})
    return replace(case, scenario=scenario, notes=tuple(dict.fromkeys(notes)))


def _default_kw(settings: Plan, peak_kw: float) -> float:
    """Half of the peak, rounded up to two digits. The smallest battery of each product fits too."""
    half_kw = max(peak_kw / 2, 1.0)
    second_digit = 10.0 ** (floor(log10(half_kw)) - 1)
    least_kwh = settings.kwh[0] if settings.kwh else 0.0
    smallest_kw = [product.kw * max(ceil(least_kwh / product.kwh), 1) for product in settings.product]
    return max([round(ceil(half_kw / second_digit) * second_digit, 6), *smallest_kw])


def battery_to_plan(case: Case) -> BatteryAsset:
    """What is open about each battery, in a case that has been through `with_size_bounds`."""
    _check_steps(case)
    settings = case.scenario.plan
    cells = Cells.of(settings, case.timeline.step_hours)
    kw = _with_room(settings.kw, settings)
    kwh = _with_room(settings.kwh, settings)
    is_snapshot = settings.dispatch == "snapshot"
    asset = BatteryAsset(
        cells=cells,
        kw=kw,
        kwh=kwh,
        soc_start=cells.soc_max if is_snapshot and settings.soc_initial is None else settings.soc_initial,
        hours=durations_within(tuple(sorted(set(settings.hours or ()))), kw, kwh),
        uniform=settings.sizing == "uniform",
        snapshot=is_snapshot,
        reactive=settings.reactive or bool(settings.kva),
        kva=settings.kva,
        fades=case.timeline.has_years,
    )
    if settings.allocation is not None:
        return asset
    sites = site_settings(case.scenario, case.network).items()
    caps = [Cap(bus, site.max_kw or inf, site.max_kwh or inf) for bus, site in sites if site.max_kw or site.max_kwh]
    return replace(asset, caps=tuple(caps)).of_products(tuple(settings.product))


def _with_room(bounds: Bounds | None, settings: Plan) -> Bounds:
    assert bounds is not None
    least_upper = _LEAST_BOUND_PER_KVA * settings.kva[1] if settings.kva else 0.0
    return bounds[0], max(bounds[1], least_upper)


def _check_steps(case: Case) -> None:
    scenario = case.scenario
    settings = scenario.plan
    if settings.dispatch == "snapshot":
        if scenario.typical_days or len(case.timeline) > 1:
            raise InputError(f'{case.label}: plan.dispatch = "snapshot" is for one step. Set steps = 1 in [time].')
    elif len(case.timeline) == 1 and not (scenario.reliability or settings.kva or settings.backup):
        raise InputError(
            f"{case.label}: in one step, a battery cannot both discharge and recharge. "
            'Add steps in [time], or set dispatch = "snapshot" in [plan].'
        )


def means_of(asset: BatteryAsset, settings: Plan, ports: tuple[Port, ...]) -> Means:
    """What the planned batteries can do for a limit, at most."""
    if not settings.allocation:
        return Means(ports, asset.most_kva, settings.batteries, reactive=asset.reactive, sized=True)
    ratings_kw = [size[0] if isinstance(size, list) else size for size in settings.allocation.values()]
    kva = max(*ratings_kw, asset.kva[1] if asset.kva else 0.0)
    return Means(ports, kva, len(ratings_kw), reactive=asset.reactive, sized=True)
