"""A receding-horizon controller for one battery, which sees the present and the past, and nothing else.

At each step it picks, among the powers that the guard allows, that with the least sum of: the cost of this step, the
worth of the energy that is left, and the demand charges that it expects with that energy.
All the compiled code is in this one file, since Numba renews its cache by file.
"""

from typing import NamedTuple

import numpy as np

from cosim.compiled import compiled, inlined, inner_loop
from cosim.control.economic.billing import Calendar
from cosim.control.economic.forecast import Forecasts, forecasts
from cosim.control.guard.reserve import Reserves, Store
from cosim.control.settings import Settings
from cosim.storage import energy_balance
from cosim_adapters.arrays import Bools, Floats

_FORECAST_VALUES = 2_000_000
"""That are held at once."""
_LEVELS, _ACTIONS = 21, 13
"""Of the energy and the power, in the dynamic programme."""
_THRESHOLDS = 10
"""Points on a scenario's curve of its peak against the energy."""
_BISECTIONS = 12
_ZOOMS, _TRIES_EACH_WAY = 6, 8
"""The power is sought on a grid, and then on ever finer ones around the best point."""
_HOURS_TO_WORSEN = 3.0
"""Within which the stressed scenario rises by its whole margin."""
_KEEPS_CHARGE = 1e-4
"""Of the mean worth of a kWh. Of two powers with equal costs, it takes that which leaves more charge."""
_LATER_DAYS_SEEN, _LATER_POINTS = 28, 24
"""The recent days that tell of later peaks, and the points of the curve of what those make of today's."""

_end_kwh = inlined(energy_balance.end_kwh)
_start_kwh = inlined(energy_balance.start_kwh)
_power_kw = inlined(energy_balance.power_kw)


class Signals(NamedTuple):
    """What can be measured at each step. A curve is [step, 3]: a + b p + c p² at the battery's power p."""

    cost: Floats
    """A curve: annual, and without wear or the kink between import and export."""
    metered_kw: Floats
    """A curve."""
    export_premium: Floats
    charge_price: Floats
    """Annual, per kW, as for wear. Likewise the next."""
    discharge_price: Floats
    least_kw: Floats
    """The powers between this and `most_kw` keep the limits."""
    most_kw: Floats


class _State(NamedTuple):
    """What the controller carries from step to step."""

    energy_kwh: Floats
    """At the start of each step."""
    p_kw: Floats
    peaks_kw: Floats
    """So far, by billing period."""
    values: Floats
    """[step ahead, level]: the expected cost from then on, as it was last worked out."""
    daily_peaks_kw: Floats
    """[charge, day]: the lowest that the battery could have held, had it known that day."""


class _Choices(NamedTuple):
    """What the dynamic programme may do in each step ahead."""

    powers: Floats
    costs: Floats
    """[step ahead, power]."""
    least_kw: Floats
    most_kw: Floats


class _Outlook(NamedTuple):
    """The demand charges ahead. Each array is by charge."""

    per_kw: Floats
    """In its present or its next billing period."""
    billed_kw: Floats
    """So far."""
    curves: Floats
    """[charge, scenario, energy or peak, point]: the lowest peak of the later steps, by the energy after this one."""
    weights: Floats
    """[charge, scenario]. The last is the stressed one. Of those that set no new peak, the first stands for all."""
    later: Floats
    """[charge, point]: the peak that will be billed in the end, by that of the next 24 hours from `billed_kw` up."""
    later_span_kw: Floats


def control(
    store: Store,
    signals: Signals,
    reserves: Reserves,
    calendar: Calendar,
    settings: Settings,
    first: int,
    energy_kwh: float,
) -> tuple[Floats, Floats]:
    """The power at each step from `first` on, and the energy at the start of each and at the end of the last.

    The steps before `first` are the controller's past, and `energy_kwh` is what the battery has then.
    """
    load_kw = np.ascontiguousarray(signals.metered_kw[:, 0])
    steps = len(load_kw)
    state = _State(
        energy_kwh=np.full(steps + 1, float(energy_kwh)),
        p_kw=np.zeros(steps),
        peaks_kw=calendar.reached_kw.copy(),
        values=np.zeros((calendar.day + 1, _LEVELS)),
        daily_peaks_kw=np.full((len(calendar.period), steps // calendar.day + 1), -np.inf),
    )
    at_once = max(_FORECAST_VALUES // (settings.scenarios * calendar.day), 1)
    for start in range(first, steps, at_once):
        ahead = forecasts(load_kw, calendar, settings, start, min(start + at_once, steps))
        _run(store, signals, reserves, calendar, settings, ahead, state, start, first)
    return state.p_kw[first:], state.energy_kwh[first:]


@compiled
def _run(
    store: Store,
    signals: Signals,
    reserves: Reserves,
    calendar: Calendar,
    settings: Settings,
    ahead: Forecasts,
    state: _State,
    start: int,
    first: int,
) -> None:
    """Decide the steps that are forecast in `ahead`, of which `start` is the first."""
    steps_per_valuation = min(max(round(1 / calendar.step_hours), 1), calendar.day)  # an hour's
    for now in range(start, start + len(ahead.counts)):
        count = ahead.counts[now - start]
        loads_kw = ahead.loads_kw[now - start, :count]
        if now >= calendar.day and not now % calendar.day:
            _note_daily_peaks(store, signals, calendar, state, now)
        outlook = _outlook(store, calendar, settings, state, loads_kw, now)
        since_valuation = (now - first) % steps_per_valuation
        if not since_valuation:
            lowest_kw = _cheap_charging_kw(store, calendar, outlook, loads_kw, now)
            _value_energy(
                store, signals, calendar, ahead.lags[now - start, :count], loads_kw, lowest_kw, now, state.values
            )
        energy = state.energy_kwh[now]
        low, high = _allowed_powers(store, signals, reserves, now, energy)
        p_kw = _cheapest(store, signals, calendar, outlook, state.values[since_valuation + 1], now, energy, low, high)
        state.p_kw[now] = p_kw
        state.energy_kwh[now + 1] = _end_kwh(store.balance, energy, p_kw)
        for period in calendar.period[:, now]:
            if period >= 0:
                state.peaks_kw[period] = max(state.peaks_kw[period], _on_curve(signals.metered_kw, now, p_kw))


@inlined
def _on_curve(curve: Floats, step: int, p_kw: float) -> float:
    return curve[step, 0] + (curve[step, 1] + curve[step, 2] * p_kw) * p_kw


@inlined
def _between(values: Floats, low: float, high: float, x: float) -> float:
    """Between `values` at evenly spaced points from `low` to `high`."""
    points_per_unit = (len(values) - 1) / (high - low)  # the same all through a loop, so it is divided once
    place = min(max((x - low) * points_per_unit, 0.0), len(values) - 1.0)
    index = min(int(place), len(values) - 2)
    return values[index] + (place - index) * (values[index + 1] - values[index])


@inlined
def _step_cost(signals: Signals, step: int, p_kw: float, metered_kw: float) -> float:
    wear = p_kw * signals.discharge_price[step] if p_kw > 0 else -p_kw * signals.charge_price[step]
    for_feeder = (signals.cost[step, 1] + signals.cost[step, 2] * p_kw) * p_kw
    return for_feeder + wear + signals.export_premium[step] * max(-metered_kw, 0.0)


@inner_loop
def _allowed_powers(store: Store, signals: Signals, reserves: Reserves, now: int, energy: float) -> tuple[float, float]:
    """First within the battery, then within the limits now, and then ready for those of later steps, tier by tier."""
    low = max(-store.kw, min(_power_kw(store.balance, energy, store.full_kwh), 0.0))
    high = min(store.kw, max(_power_kw(store.balance, energy, store.empty_kwh), 0.0))
    low, high = min(max(low, signals.least_kw[now]), high), max(min(high, signals.most_kw[now]), low)
    for tier in range(len(reserves.least_kwh)):
        high = max(min(high, _power_kw(store.balance, energy, reserves.least_kwh[tier, now])), low)
        low = min(max(low, _power_kw(store.balance, energy, reserves.most_kwh[tier, now])), high)
    return low, high


@inner_loop
def _cheapest(
    store: Store,
    signals: Signals,
    calendar: Calendar,
    outlook: _Outlook,
    worth: Floats,
    now: int,
    energy: float,
    low: float,
    high: float,
) -> float:
    """The power from `low` to `high`. `worth` is the expected cost of the later steps, by level of energy."""
    keeps_charge = _KEEPS_CHARGE * abs(worth[0] - worth[-1]) / (store.full_kwh - store.empty_kwh)
    best = min(max(0.0, low), high)
    least_cost = np.inf
    spacing = (high - low) / _TRIES_EACH_WAY
    for _ in range(_ZOOMS if high > low else 0):
        centre = best
        for number in range(2 * _TRIES_EACH_WAY + 1):  # from the centre outwards, so that a tie stays there
            offset = (number + 1) // 2 if number % 2 == 0 else -((number + 1) // 2)
            p_kw = centre + spacing * offset
            if not low - spacing < p_kw < high + spacing:
                continue
            p_kw = min(max(p_kw, low), high)
            metered_kw = _on_curve(signals.metered_kw, now, p_kw)
            left_kwh = _end_kwh(store.balance, energy, p_kw)
            cost = _step_cost(signals, now, p_kw, metered_kw) - keeps_charge * left_kwh
            cost += _between(worth, store.empty_kwh, store.full_kwh, left_kwh)
            cost += _demand_charges(calendar, outlook, now, metered_kw, left_kwh)
            if cost < least_cost:
                best = p_kw
                least_cost = cost
        spacing /= _TRIES_EACH_WAY
    return best


# The worth of stored energy


@compiled
def _value_energy(
    store: Store,
    signals: Signals,
    calendar: Calendar,
    lags: np.ndarray,
    loads_kw: Floats,
    lowest_kw: Floats,
    now: int,
    values: Floats,
) -> None:
    """Fill `values` by dynamic programming, at the scenarios' mean costs. It charges down to `lowest_kw` at most."""
    day = calendar.day
    powers = np.linspace(-store.kw, store.kw, _ACTIONS)
    costs = np.zeros((day, _ACTIONS))
    least_kw, most_kw = np.zeros((2, day))
    _add_scenarios(signals, calendar, lags, loads_kw, now, _Choices(powers, costs, least_kw, most_kw))
    least_kw = np.maximum(least_kw, np.minimum(lowest_kw, 0.0))
    idle = _ACTIONS // 2
    cheapest_kwh = ((costs[:, idle] - costs[:, idle - 1]) / (powers[idle - 1] * store.balance.stored_per_kw)).min()
    levels = np.linspace(store.empty_kwh, store.full_kwh, _LEVELS)
    values[day] = -cheapest_kwh * (levels - store.empty_kwh)  # what is left at the end is worth what it costs to store
    _backwards(store, _Choices(powers, costs, least_kw, most_kw), levels, values)


@inner_loop
def _add_scenarios(
    signals: Signals, calendar: Calendar, lags: np.ndarray, loads_kw: Floats, now: int, choices: _Choices
) -> None:
    """Fill `choices` with the means over the scenarios, at the prices that the clock will set."""
    weight = 1 / len(lags)
    for ahead in range(calendar.day):
        # `_step_cost` is linear in these, but for the export. So they are averaged once, and not for each power.
        per_kw_charged = per_kw_discharged = curvature = 0.0
        for scenario, lag in enumerate(lags):
            then = now - lag + ahead if lag else now
            slope = signals.cost[then, 1] - (calendar.price[now + ahead] - calendar.price[then])
            per_kw_charged += weight * (signals.charge_price[then] - slope)
            per_kw_discharged += weight * (signals.discharge_price[then] + slope)
            curvature += weight * signals.cost[then, 2]
            choices.least_kw[ahead] += weight * min(signals.least_kw[then], 0.0)
            choices.most_kw[ahead] += weight * max(signals.most_kw[then], 0.0)
            if loads_kw[scenario, ahead] < choices.powers[-1]:
                for action, p_kw in enumerate(choices.powers):
                    exported_kw = max(p_kw - loads_kw[scenario, ahead], 0.0)
                    choices.costs[ahead, action] += weight * signals.export_premium[then] * exported_kw
        for action, p_kw in enumerate(choices.powers):
            per_kw = per_kw_discharged if p_kw > 0 else per_kw_charged
            choices.costs[ahead, action] += per_kw * abs(p_kw) + curvature * p_kw**2


@inner_loop
def _backwards(store: Store, choices: _Choices, levels: Floats, values: Floats) -> None:
    """Fill `values` [step ahead, level] from its last row, by Bellman's equation."""
    for ahead in range(len(values) - 2, 0, -1):
        cost_by_power = choices.costs[ahead]
        later = values[ahead + 1]
        for level, energy in enumerate(levels):
            low = max(_power_kw(store.balance, energy, store.full_kwh), choices.least_kw[ahead])
            high = max(min(_power_kw(store.balance, energy, store.empty_kwh), choices.most_kw[ahead]), low)
            best = min(
                _between(cost_by_power, -store.kw, store.kw, low) + _worth_after(store, later, energy, low),
                _between(cost_by_power, -store.kw, store.kw, high) + _worth_after(store, later, energy, high),
            )
            for action, p_kw in enumerate(choices.powers):
                if low < p_kw < high:
                    best = min(best, cost_by_power[action] + _worth_after(store, later, energy, p_kw))
            values[ahead, level] = best


@inlined
def _worth_after(store: Store, by_level: Floats, energy: float, p_kw: float) -> float:
    return _between(by_level, store.empty_kwh, store.full_kwh, _end_kwh(store.balance, energy, p_kw))


@compiled
def _cheap_charging_kw(store: Store, calendar: Calendar, outlook: _Outlook, loads_kw: Floats, now: int) -> Floats:
    """By step ahead, how far it can charge without raising the peak that it expects."""
    lowest_kw = np.full(calendar.day, -store.kw)
    for charge in range(len(calendar.period)):
        _, counts = _next_billing(calendar, charge, now)
        expected_kw = (outlook.weights[charge] * outlook.curves[charge, :, 1, -1]).sum()
        for ahead in range(calendar.day):
            if counts[ahead]:
                lowest_kw[ahead] = max(lowest_kw[ahead], loads_kw[:, ahead].mean() - expected_kw)
    return lowest_kw


# The demand charges


@compiled
def _next_billing(calendar: Calendar, charge: int, now: int) -> tuple[int, Bools]:
    """A charge's present or next billing period within a day, or −1, and the steps ahead that count for it."""
    periods = calendar.period[charge, now : now + calendar.day]
    for period in periods:
        if period >= 0:
            return period, periods == period
    return -1, periods >= 0


@compiled
def _outlook(
    store: Store, calendar: Calendar, settings: Settings, state: _State, loads_kw: Floats, now: int
) -> _Outlook:
    charges = len(calendar.period)
    count = len(loads_kw)
    weights = np.full((charges, count + 1), (1 - settings.stress_weight) / count)
    weights[:, count] = settings.stress_weight
    outlook = _Outlook(
        np.zeros(charges),
        np.zeros(charges),
        np.zeros((charges, count + 1, 2, _THRESHOLDS)),
        weights,
        np.zeros((charges, _LATER_POINTS)),
        np.zeros(charges),
    )
    stressed_kw = np.empty(calendar.day)
    margin_kw = settings.stress * max(loads_kw.max(), -loads_kw.min())
    for ahead in range(calendar.day):
        stressed_kw[ahead] = loads_kw[:, ahead].max() + margin_kw * min(
            ahead * calendar.step_hours / _HOURS_TO_WORSEN, 1
        )
    for charge in range(charges):
        period, counts = _next_billing(calendar, charge, now)
        if period < 0:
            continue
        billed_kw = max((calendar.ratchet[period] * state.peaks_kw).max(), 0.0)
        outlook.per_kw[charge] = calendar.per_kw[period]
        outlook.billed_kw[charge] = billed_kw
        first_harmless = -1
        for scenario in range(count + 1):
            load_kw = loads_kw[scenario] if scenario < count else stressed_kw
            _peak_curve(store, load_kw, counts, billed_kw, outlook.curves[charge, scenario])
            if outlook.curves[charge, scenario, 1, 0] > billed_kw:
                continue
            if first_harmless < 0:
                first_harmless = scenario
            else:
                weights[charge, first_harmless] += weights[charge, scenario]
                weights[charge, scenario] = 0.0
        today = now // calendar.day
        recent_kw = state.daily_peaks_kw[charge, max(today - _LATER_DAYS_SEEN, 0) : today]
        days_left = max((calendar.last_step[period] - now) / calendar.day - 1, 0.0)
        outlook.later_span_kw[charge] = _later_peaks(recent_kw, days_left, settings, billed_kw, outlook.later[charge])
    return outlook


@compiled
def _later_peaks(recent_kw: Floats, days_left: float, settings: Settings, billed_kw: float, curve: Floats) -> float:
    """Fill `curve` with E[max(x, the peak that the later days will set anyway)]. Returns the span of x, or 0 for none.

    Shaving below that peak saves nothing, and may leave the battery empty for a higher one.
    """
    draws = settings.later_days * days_left
    if not draws or not len(recent_kw) or recent_kw.max() <= billed_kw:
        return 0.0
    span_kw = recent_kw.max() - billed_kw
    spacing = span_kw / (len(curve) - 1)
    curve[-1] = billed_kw + span_kw
    for point in range(len(curve) - 2, -1, -1):
        share_below = ((recent_kw <= billed_kw + (point + 0.5) * spacing).sum() + 0.5) / (len(recent_kw) + 1)
        stays_highest = 1 - settings.later_trust * (1 - share_below**draws)
        curve[point] = curve[point + 1] - spacing * stays_highest
    return span_kw


@compiled
def _note_daily_peaks(store: Store, signals: Signals, calendar: Calendar, state: _State, now: int) -> None:
    """Of the day that has just ended."""
    yesterday = slice(now - calendar.day, now)
    load_kw = np.ascontiguousarray(signals.metered_kw[yesterday, 0])
    curve = np.empty((2, _THRESHOLDS))
    for charge in range(len(calendar.period)):
        _peak_curve(store, load_kw, calendar.period[charge, yesterday] >= 0, 0.0, curve)
        state.daily_peaks_kw[charge, now // calendar.day - 1] = curve[1, -1]


@inner_loop
def _needed_kwh(store: Store, load_kw: Floats, counts: Bools, peak_kw: float) -> float:
    """The energy after this step with which the later ones that count stay at a peak. Infinite if none is enough."""
    needed = store.empty_kwh
    for ahead in range(len(load_kw) - 1, 0, -1):
        p_kw = min(max(load_kw[ahead] - peak_kw, -store.kw), store.kw) if counts[ahead] else -store.kw
        if p_kw > 0 or needed > store.empty_kwh or store.balance.retention < 1:
            needed = max(_start_kwh(store.balance, needed, p_kw), store.empty_kwh)
            if needed > store.full_kwh * (1 + 1e-9):
                return np.inf
    return needed


@inner_loop
def _peak_curve(store: Store, load_kw: Floats, counts: Bools, billed_kw: float, curve: Floats) -> None:
    """Fill `curve` [energy or peak, point], whose energies rise as its peaks fall."""
    highest = billed_kw
    for ahead in range(1, len(load_kw)):
        if counts[ahead]:
            highest = max(highest, load_kw[ahead])
    for point in range(_THRESHOLDS):
        curve[0, point] = point - _THRESHOLDS  # below any energy
        curve[1, point] = highest
    too_low = max(billed_kw, highest - store.kw)
    lowest = highest
    if too_low >= lowest:
        return
    for _ in range(_BISECTIONS):  # for the lowest peak that a full battery holds
        middle = (too_low + lowest) / 2
        if _needed_kwh(store, load_kw, counts, middle) < np.inf:
            lowest = middle
        else:
            too_low = middle
    for point in range(_THRESHOLDS):
        curve[1, point] = highest + (lowest - highest) * point / (_THRESHOLDS - 1)
        needed = min(_needed_kwh(store, load_kw, counts, curve[1, point]), store.full_kwh)
        curve[0, point] = needed - 1e-9 * store.full_kwh * (_THRESHOLDS - point)  # so that they rise strictly


@inlined
def _demand_charges(calendar: Calendar, outlook: _Outlook, now: int, metered_kw: float, energy: float) -> float:
    """What it expects to pay after this step's metered power, with this energy left."""
    total = 0.0
    curves = outlook.curves
    for charge in range(len(outlook.per_kw)):
        billed_kw = outlook.billed_kw[charge]
        span_kw = outlook.later_span_kw[charge]
        so_far_kw = max(billed_kw, metered_kw) if calendar.period[charge, now] >= 0 else billed_kw
        for scenario in range(outlook.weights.shape[1]):
            if not outlook.weights[charge, scenario]:
                continue
            peak_kw = curves[charge, scenario, 1, -1]
            if energy < curves[charge, scenario, 0, -1]:
                point = 1
                while energy >= curves[charge, scenario, 0, point]:
                    point += 1
                before = point - 1
                further_kwh = max(energy - curves[charge, scenario, 0, before], 0.0)
                share = further_kwh / (curves[charge, scenario, 0, point] - curves[charge, scenario, 0, before])
                peak_kw = (1 - share) * curves[charge, scenario, 1, before] + share * curves[charge, scenario, 1, point]
            peak_kw = max(peak_kw, so_far_kw)
            if peak_kw < billed_kw + span_kw:
                peak_kw = _between(outlook.later[charge], billed_kw, billed_kw + span_kw, peak_kw)
            total += outlook.per_kw[charge] * outlook.weights[charge, scenario] * peak_kw
    return total
