"""Further years, drawn from a case's own.

Weeks change places with others of their season, alike for every series. So each day keeps its weekday, and every drawn
year has all the days of a real one, its worst among them. The loads then get their errors.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.schema.uncertainty import Uncertainty
from cosim.scenario.timeline import HOURS_PER_YEAR, Timeline
from cosim.scenario.years import Project, over_years
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError

_DAYS_PER_WEEK = 7
_DAYS_PER_YEAR = 365.25


class Draw(NamedTuple):
    """One drawn year."""

    batch: int
    """Batches are independent of each other."""
    number: int
    """Within its batch."""


class Scaling(NamedTuple):
    """The case's own run, with more or less of something."""

    loads: float = 1.0
    pv: float = 1.0


class Varied(NamedTuple):
    """A case with other series."""

    case: Case
    steps: Ints
    """For each of its steps, that of the original which it is made from."""


@dataclass(frozen=True)
class ProjectYears:
    """The years of the project that a plan is run in. With none, one run stands for all."""

    numbers: tuple[int, ...] = ()
    capacities: tuple[float, ...] = ()
    upgrade_year: int = 0

    @classmethod
    def of(cls, case: Case) -> "ProjectYears":
        """Those that a case is planned over."""
        years = [period for period in case.timeline.periods if period.year is not None]
        return cls(tuple(year.year or 0 for year in years), tuple(year.capacity for year in years), case.upgrade_year)

    def only(self, year: int) -> "ProjectYears":
        """One year, with a capacity between those of its neighbours."""
        capacity = float(np.interp(year, self.numbers, self.capacities))
        return replace(self, numbers=(year,), capacities=(capacity,))


def real_years(timeline: Timeline) -> int:
    """How many whole years a run covers. A shorter run counts as one."""
    return max(int(timeline.hours / HOURS_PER_YEAR + 1e-9), 1)


def check_uncertainty(case: Case) -> None:
    """Refuse an `[uncertainty]` that does not fit its run."""
    settings = case.scenario.uncertainty
    if settings is None:
        return
    years = real_years(case.timeline)
    weights = settings.year_weights
    if weights is not None and (len(weights) != years or not any(weights)):
        raise InputError(
            f"{case.label}: uncertainty.year_weights: the run covers {years} whole year{'' if years == 1 else 's'}, so "
            "give as many weights, and not all 0. For several real years, give profiles that hold one after another."
        )
    if len(case.timeline) <= case.timeline.steps_per_day:
        raise InputError(
            f"{case.label}: uncertainty: a run of one day is taken to repeat, so the controller would know each draw "
            "beforehand. Give several days, and at best a year."
        )
    if settings.confidence and settings.draws * (1 - settings.confidence) < 1 - 1e-9:
        raise InputError(
            f"{case.label}: uncertainty.draws = {settings.draws} cannot show a confidence of {settings.confidence:g}. "
            f"Give at least {int(np.ceil(1 / (1 - settings.confidence) - 1e-9))} draws."
        )


def scaled(case: Case, years: ProjectYears, scaling: Scaling) -> Varied:
    """From a case of year 0, its project with all loads or all PV multiplied."""
    steps = [np.arange(len(case.timeline))] * max(len(years.numbers), 1)
    growth = case.scenario.loads.growth_per_year
    varied = _project(case, case, years, steps, np.full(sum(map(len, steps)), scaling.loads), growth)
    pv_rows = case.row_kw["pv_kw"] != 0
    demand = varied.case.demand
    demand.p[pv_rows] *= scaling.pv
    demand.q[pv_rows] *= scaling.pv
    return varied


def drawn(case: Case, years: ProjectYears, draw: Draw) -> Varied:
    """From a case of year 0, its project in one draw. Each year of the project gets days and noise of its own."""
    settings = case.scenario.uncertainty
    assert settings is not None
    rng = np.random.default_rng([case.scenario.seed, *draw])
    level = 1 + settings.level_error * rng.standard_normal()
    growth = case.scenario.loads.growth_per_year + settings.growth_error * rng.standard_normal()
    if settings.growth_error:
        years = _with_last_year(years, Project.of(case.scenario).years - 1)
    source = _real_year(case.timeline, _year_drawn_from(case.timeline, settings, draw))
    steps = [source[_weeks_moved(len(source), case.timeline, settings, rng)] for _ in years.numbers or [0]]
    noise = 1 + settings.load_noise * rng.standard_normal(sum(map(len, steps)))
    return _project(case, case.excerpt(0, len(source)), years, steps, np.maximum(level * noise, 0), growth)


def _with_last_year(years: ProjectYears, last: int) -> ProjectYears:
    """Growth shows most there."""
    if not years.numbers:
        years = ProjectYears((0,), (1.0,))
    if years.numbers[-1] == last:
        return years
    return replace(years, numbers=(*years.numbers, last), capacities=(*years.capacities, years.capacities[-1]))


def _year_drawn_from(timeline: Timeline, settings: Uncertainty, draw: Draw) -> int:
    """Each real year gets its share of a batch's draws, by its weight."""
    weights = np.array(settings.year_weights or [1.0] * real_years(timeline))
    return int(np.searchsorted(np.cumsum(weights) / weights.sum(), (draw.number + 0.5) / settings.draws))


def _real_year(timeline: Timeline, year: int) -> Ints:
    """Its steps. They start on the weekday that the run does, so up to three days at an end are its neighbour's."""
    if real_years(timeline) == 1:
        return np.arange(len(timeline))
    week = _DAYS_PER_WEEK * timeline.steps_per_day
    steps = round(year * _DAYS_PER_YEAR / _DAYS_PER_WEEK) * week + np.arange(
        round(HOURS_PER_YEAR / timeline.step_hours)
    )
    return np.where(steps < len(timeline), steps, steps - week)


def _weeks_moved(steps: int, timeline: Timeline, settings: Uncertainty, rng: np.random.Generator) -> Ints:
    """The steps in another order. The weeks start on a day that is drawn, and the days outside them stay."""
    order = np.arange(steps)
    week = _DAYS_PER_WEEK * timeline.steps_per_day
    first = int(rng.integers(_DAYS_PER_WEEK)) * timeline.steps_per_day
    weeks = max((steps - first) // week, 0)
    if not np.isclose(timeline.steps_per_day * timeline.step_hours, 24):
        return order
    # A week can pass only those whose place is less than the width of the jitter away.
    places = np.argsort(np.arange(weeks) + (settings.shift_weeks + 1) * rng.random(weeks))
    whole_weeks = slice(first, first + weeks * week)
    order[whole_weeks] = order[whole_weeks].reshape(weeks, week)[places].ravel()
    return order


def _project(
    case: Case, one_year: Case, years: ProjectYears, steps: list[Ints], factors: Floats, growth: float
) -> Varied:
    """On the calendar of `one_year`, with these `steps` of the case in each year, and its loads times `factors`."""
    calendar = one_year
    if years.numbers:
        capacity = np.interp(np.arange(Project.of(case.scenario).years), years.numbers, years.capacities)
        calendar = over_years(one_year, years.numbers, capacity, years.upgrade_year)
    all_steps = np.concatenate(steps)
    is_load = case.row_kw["load_kw"] != 0
    grows = np.array([row.grows for row in case.rows]) if case.scenario.loads.growth_per_year else is_load
    grown = np.repeat((1 + growth) ** np.array(years.numbers or [0], float), len(steps[0]))
    by_row = np.where(is_load[:, None], factors, 1.0) * np.where(grows[:, None], grown, 1.0)
    demand = case.demand.at(all_steps)
    demand = replace(demand, p=by_row * demand.p, q=by_row * demand.q)
    series = {name: values[all_steps] for name, values in case.series.items()}
    return Varied(replace(calendar, demand=demand, series=series), all_steps)
