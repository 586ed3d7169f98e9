"""Stand a few weighted days in for a long run, by fuzzy c-means (Bezdek 1981; Zhang and Wang 2022, section 5.2)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from cosim.scenario.case import Case
from cosim.scenario.schema.batteries import Battery
from cosim.scenario.schema.controllers import Schedule
from cosim.scenario.schema.scenario import TypicalDays
from cosim.scenario.timeline import HOURS_PER_YEAR, Period, Timeline
from cosim_adapters.arrays import Floats, Ints

_STARTS = 5
"""Random starts, since one may end in a poor local minimum."""
_MOST_ITERATIONS = 300
_SETTLED = 1e-7
"""The centres have settled once they move by no more than this share of the largest feature."""
_LEAST_SQUARE = 1e-12
_LEAST_PULL = 1e-300
"""These keep a division off zero, for a point on a centre and for a cluster without members."""


@dataclass(frozen=True, eq=False)
class Clustering:
    """A run's typical days, and how well they stand for it."""

    case: Case
    """The typical days, one after another."""
    labels: Ints
    """For each day of the run, its typical day."""
    net_load_error_kw: float
    """RMS over the run, of load less generation against that of each day's typical day."""


def fuzzy_c_means(points: Floats, count: int, fuzziness: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Centres [cluster, feature] and memberships [point, cluster]: the best of a few starts.

    Args:
        points: [point, feature].
        count: Of clusters.
        fuzziness: Bezdek's exponent m, above 1. The nearer to 1, the more each point is of one cluster alone.
        rng: It picks the first centres.
    """
    best = (np.inf, points[:0], points[:0])
    for _ in range(_STARTS):
        centres = points[rng.choice(len(points), count, replace=False)]
        for _ in range(_MOST_ITERATIONS):
            squares = cdist(points, centres, "sqeuclidean") + _LEAST_SQUARE
            closeness = (squares / squares.min(axis=1, keepdims=True)) ** (-1 / (fuzziness - 1))
            memberships = closeness / closeness.sum(axis=1, keepdims=True)
            pull = memberships**fuzziness + _LEAST_PULL
            previous = centres
            centres = pull.T @ points / pull.sum(axis=0)[:, None]
            if np.abs(centres - previous).max() <= _SETTLED * np.abs(points).max():
                break
        best = min(best, (float((pull * squares).sum()), centres, memberships), key=lambda found: found[0])
    return best[1], best[2]


def cluster_days(case: Case, settings: TypicalDays) -> Clustering:
    """Each day joins the cluster of its highest membership.

    A typical day is its members' mean, so no energy is lost.
    """
    per_day = case.timeline.steps_per_day
    powers_kw = _powers_kw(case)
    net_kw = powers_kw.sum(axis=0)
    # Each series counts by its kW. A price that varies counts as much as the net load.
    prices = [case.price(given) for given in case.scenario.prices() if isinstance(given, str)]
    series = np.vstack([powers_kw, *(price * net_kw.std() / price.std() for price in prices if price.std() > 0)])
    daily_net_kw = _by_day(net_kw, per_day)
    points = _by_day(series, per_day).transpose(1, 0, 2).reshape(len(daily_net_kw), -1)
    members = _members(points, settings, peak_day=int(daily_net_kw.max(axis=1).argmax()))

    labels = np.empty(len(points), int)
    for label, days in enumerate(members.values()):
        labels[days] = label

    def mean(values: Floats) -> Floats:
        daily = _by_day(values, per_day)
        return np.concatenate([daily[..., days, :].mean(axis=-2) for days in members.values()], axis=-1)

    timeline = case.timeline
    demand = case.demand
    steps = _steps_of_days(np.array(list(members)), per_day)
    # The rest of a last day goes with the day before it.
    stand_ins = _steps_of_days(np.append(labels, labels[-1]), per_day)[: len(timeline)]
    weights = np.bincount(stand_ins) * HOURS_PER_YEAR / len(timeline)
    periods = tuple(Period(first, first + per_day) for first in range(0, len(steps), per_day))
    curtailed_kw = None if demand.curtailed_kw is None else mean(demand.curtailed_kw)
    typical = replace(
        case.with_batteries([_with_mean_schedule(battery, case, mean) for battery in case.scenario.battery]),
        timeline=Timeline(
            timeline.times[steps], timeline.step_hours, weights, periods, whole=timeline, stand_ins=stand_ins
        ),
        demand=replace(demand.at(steps), p=mean(demand.p), q=mean(demand.q), curtailed_kw=curtailed_kw),
        series={name: mean(values) for name, values in case.series.items()},
    )
    errors_kw = _by_day(mean(net_kw), per_day)[labels] - daily_net_kw
    return Clustering(typical, labels, float(np.sqrt(np.mean(errors_kw**2))))


def _by_day(values: Floats, per_day: int) -> Floats:
    """[..., day, step], without the rest of a last day, as a clock change leaves it."""
    days = values.shape[-1] // per_day
    return values[..., : days * per_day].reshape(*values.shape[:-1], days, per_day)


def _steps_of_days(days: Ints, per_day: int) -> Ints:
    return (per_day * days[:, None] + np.arange(per_day)).ravel()


def _powers_kw(case: Case) -> Floats:
    """[row, step]: the load less the generation that follows each row of the demand."""
    demand = case.demand
    row_kw = np.bincount(demand.load_rows, [load.kw for load in case.network.loads], len(demand.p))
    for unit, row in zip(case.network.generators, demand.generator_rows, strict=True):
        row_kw[row] -= case.model.kw_per_multiplier(unit)
    return row_kw[:, None] * demand.p


def _members(points: Floats, settings: TypicalDays, peak_day: int) -> dict[int, Ints]:
    """The days of each cluster, by the one that is most like their mean, and in the order of the calendar."""
    clustered = np.arange(len(points))
    if settings.keep_peak:
        clustered = np.delete(clustered, peak_day)
    rng = np.random.default_rng(settings.seed)
    _, memberships = fuzzy_c_means(points[clustered], settings.count, fuzziness=settings.fuzziness, rng=rng)
    clusters = np.full(len(points), settings.count)  # a peak day that is kept stays in a cluster of its own
    clusters[clustered] = memberships.argmax(axis=1)
    members = {}
    for cluster in np.unique(clusters):
        days = np.flatnonzero(clusters == cluster)
        distances = np.linalg.norm(points[days] - points[days].mean(axis=0), axis=1)
        members[int(days[distances.argmin()])] = days
    return {day: members[day] for day in sorted(members)}


def _with_mean_schedule(battery: Battery, case: Case, mean: Callable[[Floats], Floats]) -> Battery:
    first, *rest = battery.controller
    if not isinstance(first, Schedule):
        return battery
    p_kw, q_kvar = (mean(values).tolist() for values in case.schedule(first))
    return battery.model_copy(update={"controller": [Schedule(p_kw=p_kw, q_kvar=q_kvar), *rest]})
