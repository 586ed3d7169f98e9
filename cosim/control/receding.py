"""A receding-horizon controller that sees the present and the past, and nothing else. See docs/business-case.md.

At each step it takes the earlier days that were most like the last hours, moves each to the level that it now
measures, and treats them as scenarios for the next 24 hours. It then picks the power with the least sum of: the cost of
this step, the worth of the energy that is left, and the demand charges that it expects with that energy.
"""

from typing import NamedTuple

import numpy as np

from cosim.compiled import compiled, inlined
from cosim.storage import energy_balance
from cosim.storage.energy_balance import Balance
from cosim_adapters.arrays import Floats, Ints

_DAYS_KEPT, _SCENARIOS = 35, 12
DAYS_LEARNT, _SHRINKAGE = 60, 4.0
_HINDSIGHT = 0.8
"""A scenario's lowest peak counts on knowing that scenario. So only this share of the energy is taken to go into it."""
_MEMORY_HOURS = 72.0
"""The time constant with which a scenario returns from the level now measured to that of its own day."""
_STRESS, _STRESS_WEIGHT = 0.08, 0.03
"""One more scenario rises this share above the highest of the others, and has this weight."""
_LEVELS, _ACTIONS, _THRESHOLDS = 21, 13, 10


class Signals(NamedTuple):
    """What can be measured at each step. Tables are [step, power], at evenly spaced powers from full charge."""

    cost: Floats
    """Annual, with wear, and without the kink between import and export."""
    import_kw: Floats
    export_premium: Floats
    least_kw: Floats
    """The powers between this and `most_kw` keep the limits."""
    most_kw: Floats


class Calendar(NamedTuple):
    """What is known beforehand. Each series reaches a day beyond the last step."""

    day: int
    """Its steps."""
    step_hours: float
    weekend: Ints
    price: Floats
    """The annual cost of a kW of import, as far as the clock sets it."""
    reserve_kwh: Floats
    """Above the bottom of the window."""
    period: Ints
    """[charge, step]: the billing period, or −1 outside the charge's window."""
    per_kw: Floats
    """[period]."""
    ratchet: Floats
    """[period, period]."""
    reached_kw: Floats
    """[period]."""


class Store(NamedTuple):
    """A battery as the controller's model sees it."""

    kw: float
    window_kwh: float
    bottom_kwh: float
    """The energy below the window. All other energies are counted from there."""
    balance: Balance


_end_kwh = inlined(energy_balance.end_kwh)
_start_kwh = inlined(energy_balance.start_kwh)
_power_kw = inlined(energy_balance.power_kw)


@compiled
def _at(row: Floats, low: float, high: float, x: float) -> float:
    """Between values at evenly spaced points from `low` to `high`."""
    place = min(max((x - low) / (high - low), 0.0), 1.0) * (len(row) - 1)
    index = min(int(place), len(row) - 2)
    return row[index] + (place - index) * (row[index + 1] - row[index])


@compiled
def _after(store: Store, energy: float, p_kw: float) -> float:
    return _end_kwh(store.balance, store.bottom_kwh + energy, p_kw) - store.bottom_kwh


@compiled
def _power(store: Store, start: float, end: float) -> float:
    return _power_kw(store.balance, store.bottom_kwh + start, store.bottom_kwh + end)


@compiled
def _before(store: Store, end: float, p_kw: float) -> float:
    return _start_kwh(store.balance, store.bottom_kwh + end, p_kw) - store.bottom_kwh


@compiled
def _similar_steps(load: Floats, calendar: Calendar, now: int) -> Ints:
    """[scenario, step ahead]: the earlier step that stands for each. Without a day's past, that is the present."""
    day, days = calendar.day, min(now // calendar.day, _DAYS_KEPT)
    if not days:
        return np.full((1, day), now)
    unlike = np.zeros(days)
    for back in range(days):
        then = now - (back + 1) * day
        past = min(day, then + 1)
        for lag in range(past):
            unlike[back] += abs(load[now - lag] - load[then - lag]) * (1 - lag / day) / past
        other_days = 0
        for ahead in (0, day // 2):
            other_days += calendar.weekend[now + ahead] != calendar.weekend[then + ahead]
        unlike[back] = (unlike[back] + 1e-9) * (1 + 0.02 * back) * (1 + other_days)
    similar = np.empty((min(_SCENARIOS, (days + 1) // 2), day), np.int64)
    for scenario in range(len(similar)):
        back = int(unlike.argmin())
        unlike[back] = np.inf
        for ahead in range(day):
            similar[scenario, ahead] = now - (back + 1) * day + ahead
    return similar


@compiled
def _scenarios(values: Floats, similar: Ints, now: int, step_hours: float) -> Floats:
    """[scenario, step ahead], each from the value that is measured now. Where a day falls, so does its offset."""
    paths = np.empty(similar.shape)
    for scenario in range(len(similar)):
        start = values[similar[scenario, 0]]
        offset = values[now] - start
        for ahead in range(similar.shape[1]):
            value = values[similar[scenario, ahead]]
            paths[scenario, ahead] = value + offset * (min(max(value / start, 0.0), 1.0) if start > 0 else 1.0)
            offset *= 1 - min(step_hours / _MEMORY_HOURS, 1.0)
    return paths


@compiled
def _load_scenarios(load: Floats, similar: Ints, now: int, step_hours: float) -> Floats:
    """`_scenarios`, corrected by what the last days teach about how the coming load follows from the recent one.

    For each step ahead, a ridge regression on the present load, its rise in the last hour and in the last three, and
    that step's load the day before says how far a day's path moves for each difference from today.
    """
    paths, day, hour = _scenarios(load, similar, now, step_hours), similar.shape[1], max(round(1 / step_hours), 1)
    days = min((now - 3 * hour) // day - 1, DAYS_LEARNT)
    if days < 5:
        return paths
    features, target, slopes = np.empty((days + 1, 4)), np.empty(days + 1), np.empty(4)
    for ahead in range(1, day):
        prior = (1 - min(step_hours / _MEMORY_HOURS, 1.0)) ** ahead
        for back in range(days + 1):
            _features(load, now - back * day, ahead, day, hour, features[back])
            target[back] = load[now - back * day + ahead] - prior * features[back, 0] if back else 0.0
        _ridge(features[1:], target[1:], slopes)
        for scenario in range(len(similar)):
            back = (now - similar[scenario, 0]) // day
            if back <= days:
                for feature in range(4):
                    paths[scenario, ahead] += slopes[feature] * (features[0, feature] - features[back, feature])
    return paths


@compiled
def _features(load: Floats, step: int, ahead: int, day: int, hour: int, out: Floats) -> None:
    out[0], out[1], out[2] = load[step], load[step] - load[step - hour], load[step] - load[step - 3 * hour]
    out[3] = load[step + ahead - day] - load[step - day]


@compiled
def _ridge(features: Floats, target: Floats, slopes: Floats) -> None:
    """Fill `slopes` by least squares with an intercept, shrunk towards 0, by Gauss-Seidel sweeps."""
    count, width = features.shape
    moments, means = np.zeros((width, width + 1)), np.zeros(width)
    for row, i in np.ndindex(count, width):
        means[i] += features[row, i] / count
    for row, i in np.ndindex(count, width):
        moments[i, width] += (features[row, i] - means[i]) * target[row]
        for j in range(width):
            moments[i, j] += (features[row, i] - means[i]) * (features[row, j] - means[j])
    slopes[:] = 0.0
    for _, i in np.ndindex(12, width):
        rest = moments[i, width]
        for j in range(width):
            rest -= moments[i, j] * slopes[j] * (i != j)
        slopes[i] = rest / (
            moments[i, i] * (1 + _SHRINKAGE / count) + 1e-3 * moments[0, 0] + 1e-6 * (1 + means[0] ** 2)
        )


@compiled
def _stressed(paths: Floats, size: float, step_hours: float) -> Floats:
    """The highest of the paths, with a margin that grows to `size` over three hours."""
    worst = np.empty(paths.shape[1])
    for ahead in range(len(worst)):
        worst[ahead] = paths[:, ahead].max() + size * min(ahead * step_hours / 3, 1.0)
    return worst


@compiled
def _needed_kwh(store: Store, least_kw: Floats, reserve_kwh: Floats) -> float:
    """The energy after this step with which every later step can give its `least_kw`. Infinite if none is enough."""
    needed = reserve_kwh[-1]
    for ahead in range(len(least_kw) - 1, 0, -1):
        needed = max(_before(store, needed, min(max(least_kw[ahead], -store.kw), store.kw)), reserve_kwh[ahead])
        if needed > store.window_kwh * (1 + 1e-9):
            return np.inf
    return needed


@compiled
def _room_kwh(store: Store, most_kw: Floats) -> float:
    """The most energy after this step with which every later step can take what it must."""
    allowed = store.window_kwh
    for ahead in range(len(most_kw) - 1, 0, -1):
        allowed = max(min(_before(store, allowed, min(max(most_kw[ahead], -store.kw), store.kw)), store.window_kwh), 0)
    return allowed


@compiled
def _peak_curve(
    store: Store, load: Floats, counts: Floats, reserve_kwh: Floats, billed_kw: float, curve: Floats
) -> None:
    """Fill `curve` [energy or peak, point] with the lowest peak of the later steps, by the energy after this one."""
    highest = billed_kw
    for ahead in range(1, len(load)):
        highest = max(highest, load[ahead]) if counts[ahead] else highest
    least_kw = np.empty(len(load))
    for point in range(_THRESHOLDS):
        curve[0, point], curve[1, point] = point - _THRESHOLDS, highest
    low, high = max(billed_kw, highest - store.kw), highest
    if low >= highest:
        return
    for _ in range(12):  # the lowest peak that a full battery holds
        for ahead in range(len(load)):
            least_kw[ahead] = load[ahead] - (low + high) / 2 if counts[ahead] else -store.kw
        holds = _needed_kwh(store, least_kw, reserve_kwh) < np.inf
        low, high = (low, (low + high) / 2) if holds else ((low + high) / 2, high)
    for point in range(_THRESHOLDS):
        curve[1, point] = highest + (high - highest) * point / (_THRESHOLDS - 1)
        for ahead in range(len(load)):
            least_kw[ahead] = load[ahead] - curve[1, point] if counts[ahead] else -store.kw
        needed = min(_needed_kwh(store, least_kw, reserve_kwh), store.window_kwh)
        curve[0, point] = needed - 1e-9 * store.window_kwh * (_THRESHOLDS - point)


@compiled
def _peak_at(curve: Floats, energy: float) -> float:
    for point in range(1, _THRESHOLDS):
        if energy < curve[0, point]:
            share = max(energy - curve[0, point - 1], 0.0) / (curve[0, point] - curve[0, point - 1])
            return curve[1, point - 1] + share * (curve[1, point] - curve[1, point - 1])
    return curve[1, -1]


@compiled
def _energy_values(
    store: Store, signals: Signals, calendar: Calendar, similar: Ints, loads: Floats, lowest_kw: Floats, now: int
) -> Floats:
    """[step ahead, level]: the expected cost from then on, by dynamic programming. It charges down to `lowest_kw`."""
    day, kw, window = calendar.day, store.kw, store.window_kwh
    powers, costs = np.linspace(-kw, kw, _ACTIONS), np.zeros((day, _ACTIONS))
    for scenario, ahead in np.ndindex(similar.shape):
        then = similar[scenario, ahead]
        dearer = calendar.price[now + ahead] - calendar.price[then]
        for action, p_kw in enumerate(powers):
            exported = max(p_kw - loads[scenario, ahead], 0.0)
            cost = _at(signals.cost[then], -kw, kw, p_kw) - dearer * p_kw + signals.export_premium[then] * exported
            costs[ahead, action] += cost / len(similar)
    idle, values = _ACTIONS // 2, np.empty((day + 1, _LEVELS))
    levels = np.linspace(0, window, _LEVELS)
    cheapest = np.inf
    for ahead in range(day):
        cheapest = min(
            cheapest, (costs[ahead, idle] - costs[ahead, idle - 1]) / (powers[idle - 1] * store.balance.stored_per_kw)
        )
    for level, energy in enumerate(levels):
        values[day, level] = -cheapest * energy  # what is left at the end is worth what it costs to store
    for ahead in range(day - 1, 0, -1):
        for level, energy in enumerate(levels):
            low = max(_power(store, energy, window), min(lowest_kw[ahead], 0.0))
            high, best = max(_power(store, energy, calendar.reserve_kwh[now + ahead]), low), np.inf
            for p_kw in powers:
                p_kw = min(max(p_kw, low), high)
                later = _at(values[ahead + 1], 0.0, window, _after(store, energy, p_kw))
                best = min(best, _at(costs[ahead], -kw, kw, p_kw) + later)
            values[ahead, level] = best
    return values


@compiled
def _allowed_powers(
    store: Store, signals: Signals, calendar: Calendar, similar: Ints, stress_kw: float, now: int, energy: float
) -> tuple[float, float]:
    """First within the battery, then within the limits now, and then ready for the limits of the worst scenario."""
    kw, hours = store.kw, calendar.step_hours
    least = _stressed(_scenarios(signals.least_kw, similar, now, hours), stress_kw, hours)
    most = -_stressed(-_scenarios(signals.most_kw, similar, now, hours), stress_kw, hours)
    reserve = calendar.reserve_kwh[now : now + calendar.day + 1]
    needed = min(_needed_kwh(store, least, reserve), store.window_kwh)
    low = max(-kw, min(_power(store, energy, store.window_kwh), 0.0))
    high = max(min(kw, _power(store, energy, 0.0)), low)
    for at_least, at_most in (
        (signals.least_kw[now], signals.most_kw[now]),
        (-kw, _power(store, energy, needed)),
        (_power(store, energy, _room_kwh(store, most)), kw),
    ):
        low, high = min(max(low, at_least), high), max(min(high, at_most), low)
    return low, max(high, low)


class _PeakOutlook(NamedTuple):
    per_kw: Floats
    """[charge], in its present or its next billing period."""
    billed_kw: Floats
    """[charge], so far."""
    curves: Floats
    """[charge, scenario], each of `_peak_curve`. The last scenario is the stressed one."""
    lowest_kw: Floats
    """By step ahead, how far it can charge without raising the peak that it expects."""


@compiled
def _peak_outlook(
    store: Store, calendar: Calendar, peaks: Floats, loads: Floats, stress_kw: float, now: int
) -> _PeakOutlook:
    day, charges, count = calendar.day, len(calendar.period), len(loads)
    per_kw, billed_kw, curves = np.zeros(charges), np.zeros(charges), np.zeros((charges, count + 1, 2, _THRESHOLDS))
    lowest_kw, counts, reserve = np.full(day, -store.kw), np.zeros(day), calendar.reserve_kwh[now : now + day + 1]
    drawn_per_kw = store.balance.drawn_per_kw / (_HINDSIGHT if stress_kw else 1.0)
    wary = Store(
        store.kw,
        store.window_kwh,
        store.bottom_kwh,
        Balance(store.balance.retention, store.balance.stored_per_kw, drawn_per_kw),
    )
    for charge in range(charges):
        period = -1
        for ahead in range(day):
            period = calendar.period[charge, now + ahead] if period < 0 else period
            counts[ahead] = period >= 0 and calendar.period[charge, now + ahead] == period
        if period < 0:
            continue
        per_kw[charge], expected = calendar.per_kw[period], 0.0
        for other in range(len(peaks)):
            billed_kw[charge] = max(billed_kw[charge], calendar.ratchet[period, other] * peaks[other])
        for scenario in range(count + 1):
            load = loads[scenario] if scenario < count else _stressed(loads, stress_kw, calendar.step_hours)
            _peak_curve(wary, load, counts, reserve, billed_kw[charge], curves[charge, scenario])
            expected += _weight(scenario, count) * curves[charge, scenario, 1, -1]
        for ahead in range(day):
            if counts[ahead]:
                lowest_kw[ahead] = max(lowest_kw[ahead], loads[:, ahead].mean() - expected)
    return _PeakOutlook(per_kw, billed_kw, curves, lowest_kw)


@compiled
def _weight(scenario: int, count: int) -> float:
    return (1 - _STRESS_WEIGHT) / count if scenario < count else _STRESS_WEIGHT


@compiled
def _demand_charges(outlook: _PeakOutlook, periods: Ints, import_kw: float, energy: float) -> float:
    """What it expects to pay after this import, with this energy left."""
    total, count = 0.0, outlook.curves.shape[1] - 1
    for charge in range(len(periods)):
        so_far = max(outlook.billed_kw[charge], import_kw) if periods[charge] >= 0 else outlook.billed_kw[charge]
        for scenario in range(count + 1):
            peak = max(so_far, _peak_at(outlook.curves[charge, scenario], energy))
            total += outlook.per_kw[charge] * _weight(scenario, count) * peak
    return total


@compiled
def control(store: Store, signals: Signals, calendar: Calendar, load: Floats, first: int, energy: float) -> Floats:
    """The power at each step from `first`, given the `energy` above the bottom of the window then.

    `load` is the import without the battery. A step reads that and `signals` only up to itself.
    """
    kw, day, hours, window = store.kw, calendar.day, calendar.step_hours, store.window_kwh
    chosen, peaks = np.zeros(len(load) - first), calendar.reached_kw.copy()
    values, valued_at = np.zeros((0, 0)), -day
    for now in range(first, len(load)):
        similar = _similar_steps(load, calendar, now)
        loads = _load_scenarios(load, similar, now, hours)
        stress = _STRESS * max(loads.max(), -loads.min()) if first != day else 0.0  # one day of past is that day
        outlook = _peak_outlook(store, calendar, peaks, loads, stress, now)
        if (now - valued_at) * hours > 0.99 or now - valued_at >= day:
            values, valued_at = _energy_values(store, signals, calendar, similar, loads, outlook.lowest_kw, now), now
        worth = values[now - valued_at + 1]
        nudge = 1e-4 * abs(worth[0] - worth[-1]) / window  # of equal costs, it takes that which keeps more charge
        low, high = _allowed_powers(store, signals, calendar, similar, stress, now, energy)
        best, least_cost, spacing = min(max(0.0, low), high), np.inf, (high - low) / 8
        for _ in range(6):
            centre = best
            for offset in range(17):
                p_kw = min(max(centre + spacing * ((offset + 1) // 2) * (-1) ** offset, low), high)
                imported, after = _at(signals.import_kw[now], -kw, kw, p_kw), _after(store, energy, p_kw)
                cost = _at(signals.cost[now], -kw, kw, p_kw) + signals.export_premium[now] * max(-imported, 0.0)
                cost += _at(worth, 0.0, window, after) - nudge * after
                cost += _demand_charges(outlook, calendar.period[:, now], imported, after)
                if cost < least_cost:
                    best, least_cost = p_kw, cost
            spacing /= 8
        chosen[now - first], energy = best, _after(store, energy, best)
        for period in calendar.period[:, now]:
            if period >= 0:
                peaks[period] = max(peaks[period], _at(signals.import_kw[now], -kw, kw, best))
    return chosen
