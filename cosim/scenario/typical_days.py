"""Stand a few weighted days in for a long run, by fuzzy c-means (Bezdek 1981; Zhang and Wang 2022, section 5.2)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from cosim.scenario.case import Case
from cosim.scenario.schema.controllers import Schedule
from cosim.scenario.schema.scenario import TypicalDays
from cosim.scenario.timeline import HOURS_PER_YEAR, Period, Timeline
from cosim_adapters.arrays import Floats, Ints

_STARTS = 5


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
    """Centres [cluster, feature] and memberships [point, cluster]: the best of a few starts."""
    best = (np.inf, points[:0], points[:0])
    for _ in range(_STARTS):
        centres = points[rng.choice(len(points), count, replace=False)]
        for _ in range(300):
            squares = cdist(points, centres, "sqeuclidean") + 1e-12
            closeness = (squares / squares.min(axis=1, keepdims=True)) ** (-1 / (fuzziness - 1))
            memberships = closeness / closeness.sum(axis=1, keepdims=True)
            pull = memberships**fuzziness + 1e-300
            previous, centres = centres, pull.T @ points / pull.sum(axis=0)[:, None]
            if np.abs(centres - previous).max() <= 1e-7 * np.abs(points).max():
                break
        best = min(best, (float((pull * squares).sum()), centres, memberships), key=lambda found: found[0])
    return best[1], best[2]


def cluster_days(case: Case, settings: TypicalDays) -> Clustering:
    """Each day joins the cluster of its highest membership.

    A typical day is its members' mean, so no energy is lost.
    """
    timeline, demand, per_day = case.timeline, case.demand, case.timeline.steps_per_day

    def by_day(values: Floats) -> Floats:
        """Without the rest of a last day, as a clock change leaves it."""
        return values[..., : len(timeline) // per_day * per_day].reshape(*values.shape[:-1], -1, per_day)

    row_kw = np.bincount(demand.load_rows, [load.kw for load in case.network.loads], len(demand.p))
    for unit, row in zip(case.network.generators, demand.generator_rows, strict=True):
        row_kw[row] -= case.model.kw_per_multiplier(unit)
    powers = row_kw[:, None] * demand.p
    net_kw = powers.sum(axis=0)
    # Each series counts by its kW. A price that varies counts as much as the net load.
    prices = [case.price(given) for given in case.scenario.prices() if isinstance(given, str)]
    series = np.vstack([powers, *(price * net_kw.std() / price.std() for price in prices if price.std() > 0)])
    points = by_day(series).transpose(1, 0, 2).reshape(len(timeline) // per_day, -1)

    others = np.arange(len(points))
    if settings.keep_peak:
        others = np.delete(others, by_day(net_kw).max(axis=1).argmax())
    labels = np.full(len(points), settings.count)
    rng = np.random.default_rng(settings.seed)
    labels[others] = fuzzy_c_means(points[others], settings.count, settings.fuzziness, rng)[1].argmax(axis=1)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    # A typical day takes the date of the member that is most like it.
    dated = {
        int(days[np.linalg.norm(points[days] - points[days].mean(axis=0), axis=1).argmin()]): days for days in groups
    }
    dates = sorted(dated)
    for label, date in enumerate(dates):
        labels[dated[date]] = label

    def mean(values: Floats) -> Floats:
        return np.concatenate([by_day(values)[..., dated[date], :].mean(axis=-2) for date in dates], axis=-1)

    steps = (per_day * np.array(dates)[:, None] + np.arange(per_day)).ravel()
    step_of = (per_day * np.append(labels, labels[-1])[:, None] + np.arange(per_day)).ravel()[: len(timeline)]
    weights = np.bincount(step_of) * HOURS_PER_YEAR / len(timeline)
    periods = tuple(Period(first, first + per_day) for first in range(0, len(steps), per_day))
    batteries = list(case.scenario.battery)
    for index, battery in enumerate(batteries):
        if isinstance(battery.controller[0], Schedule):
            p_kw, q_kvar = (mean(values).tolist() for values in case.schedule(battery.controller[0]))
            batteries[index] = battery.model_copy(
                update={"controller": [Schedule(p_kw=p_kw, q_kvar=q_kvar), *battery.controller[1:]]}
            )
    curtailed_kw = None if demand.curtailed_kw is None else mean(demand.curtailed_kw)
    typical = replace(
        case.with_batteries(batteries),
        timeline=Timeline(
            timeline.times[steps], timeline.step_hours, weights, periods, whole=timeline, stand_ins=step_of
        ),
        demand=replace(demand.at(steps), p=mean(demand.p), q=mean(demand.q), curtailed_kw=curtailed_kw),
        series={name: mean(values) for name, values in case.series.items()},
    )
    error = np.sqrt(np.mean((by_day(mean(net_kw))[labels] - by_day(net_kw)) ** 2))
    return Clustering(typical, labels, float(error))
