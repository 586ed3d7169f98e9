"""The compiled current-injection iteration, on `WIDTH` cases at a time.

Each iteration finds the currents that the loads draw at the last voltages, and solves the factorised admittance matrix
for the next voltages. Read `solve_cases` and `_iterate` first. Work arrays are [row, lane]; a complex number at
position n has its parts in rows 2n and 2n + 1, and is held as a pair `re, im`.

This file is long, and stays whole on purpose. Numba compiles a function together with all that it calls, but renews its
cache only when the function's own file changes. Were a part moved elsewhere, `solve_cases` would go on running the old
code after an edit to that part, and nothing would say so. That does hold for the little that is imported: `lanes`,
`inverter_output`, the constants, and the options in `compiled`. After changing one, edit this file too.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim.compiled import compiled, inlined, inner_loop
from cosim.flow.lanes import (
    WIDTH,
    absolute,
    all_at_most,
    if_at_most,
    load,
    maximum,
    minimum,
    power,
    spread,
    sqrt,
    store,
)
from cosim.flow.loads import FIT_RANGE, FIT_TERMS
from cosim.flow.system import LINE, MORE_PHASES, Meters, Rows, System
from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.inverters import inverter_output
from cosim_adapters.results import MAX_ITERATIONS, TOLERANCE_PU

FIGURES = (
    "converged",
    "import_kw",
    "import_kvar",
    "loss_kw",
    "loss_kvar",
    "v_min_pu",
    "v_max_pu",
    "voltage_deviation_pu",
    "loading_max_pct",
    "loading_sum_pct",
    "unbalance_pct",
    "monitored_loading_pct",
    "meter_kw",
    "meter_kvar",
)
"""The rows of `Output.figures`."""
CONVERGED = FIGURES.index("converged")
_IMPORT_KW = FIGURES.index("import_kw")
_IMPORT_KVAR = FIGURES.index("import_kvar")
_LOSS_KW = FIGURES.index("loss_kw")
_LOSS_KVAR = FIGURES.index("loss_kvar")
_V_MIN = FIGURES.index("v_min_pu")
_V_MAX = FIGURES.index("v_max_pu")
_DEVIATION = FIGURES.index("voltage_deviation_pu")
_LOADING_MAX = FIGURES.index("loading_max_pct")
_LOADING_SUM = FIGURES.index("loading_sum_pct")
_UNBALANCE = FIGURES.index("unbalance_pct")
_METER_KW = FIGURES.index("meter_kw")
_METER_KVAR = FIGURES.index("meter_kvar")
_MONITORED_LOADING = FIGURES.index("monitored_loading_pct")

_TAP_ITERATIONS = 40
"""After these, smooth taps stay where they are. Regulators in parallel would never agree."""
_UNDAMPED_ITERATIONS = 5
"""On a feeder with taps, capacitors or inverters, whose first moves need not shrink."""
_SLOW_CONTRACTION = 0.6
"""Damping starts when the square of a move is more than this share of the one before."""
_NEW_SHARE = 0.55
_OLD_SHARE = 0.45
"""Of the new and the last voltages in a damped iteration. About half of each cancels an oscillation."""
_CURVE_ATTEMPTS = 6
_CURVE_TOLERANCE = 1e-3
"""As a share of an inverter's move in voltage. A few rough attempts do, since the next iteration refines them."""
_NO_GAP_PU = 1e-13
"""A gap in voltage that is only rounding."""
_CACHE_LINE_BYTES = 64
_FLOAT_BYTES = 8
_SIN_120 = 0.75**0.5

_output = inlined(inverter_output)


class Devices(NamedTuple):
    """Branches of loads, then of ports. Port k has those from `port_starts[k]`, and rows after the loads'."""

    branches: Any
    curves: Any
    port_starts: Ints


class Conditions(NamedTuple):
    """What differs from step to step."""

    multipliers: Floats
    """[step, row]."""
    guess_of_step: Ints
    guesses: Complexes
    """[guess, unknown] solutions to start from."""
    held_volts: Floats
    """[step, regulator]: the voltage to hold with a smooth tap. With NaN, or with no columns, taps stay."""


class Regulators(NamedTuple):
    """The regulators' settings, and how they act on each other."""

    table: Any
    coupling: Floats
    """[regulator, regulator]: the change in the first's voltage per unit of the second's ratio."""
    order: Ints
    """Those that are nearer the source come first."""


class Plants(NamedTuple):
    """PV inverters. See `Inverters` for the ratings and curves, which here have the inverter first."""

    ratings: Floats
    curves: Floats
    sensitivity: Complexes
    """About how far each one's voltage rises per kW (real) and per kvar, if the others move with it."""
    rows: Ints
    """[inverter, 3] among the multipliers: of its available power, its curtailment, and its own port."""
    branch_starts: Ints


class Batteries(NamedTuple):
    """The sites and powers of all candidates."""

    sites: Ints
    kw: Floats
    kvar: Floats
    curtailed_kw: Floats
    """[candidate, inverter, step]. With no candidates, that of the conditions holds."""


class Cases(NamedTuple):
    """The cases to solve, with a row for each in the other arrays. Those with no columns are not filled."""

    number: Ints
    """Candidate × steps + step."""
    states: Floats
    """Of the controls. Smooth taps are written back."""
    probes: Complexes
    regulated: Floats
    """[case, regulator, 2]: the voltage that it regulates, and that of its winding."""


class Watched(NamedTuple):
    """The customers' voltages, with where each bus starts among them, and the nodes of three-phase buses."""

    nodes: Ints
    references: Ints
    """Negative for earth."""
    scales: Floats
    """[phase node, 2]: from the per-unit voltage of the node, and of its reference, to the customer's."""
    starts: Ints
    triples: Ints


class Watches(NamedTuple):
    """A `Gauging` as arrays. The entries of watch k are those from `starts[k]`."""

    starts: Ints
    signs: Floats
    gauges: Ints
    bounds: Floats
    """[period, entry]."""
    weights: Floats
    periods: Ints
    """By step."""


class Output(NamedTuple):
    """By the number of the case. An empty array is not filled."""

    figures: Floats
    buses: Floats
    nodes: Complexes
    gauges: Complexes
    excess: Floats
    """[case, watch, worst or summed]."""
    curtailed_kw: Floats
    loading: bool
    unbalance: bool


class _Work(NamedTuple):
    """The arrays of one block of cases."""

    change: Floats
    """The solution: each voltage less that at no load, and then the unknowns of `Compensation`."""
    currents: Floats
    multipliers: Floats
    states: Floats
    held_volts: Floats
    spare: Floats
    before: Floats
    """`change` of the last iteration, while it is damped."""
    guess: Ints
    """Of each lane."""


@compiled
def _work(rows: int) -> Floats:
    """Zeros on a cache-line boundary."""
    buffer = np.zeros(rows * WIDTH + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    skip = (_CACHE_LINE_BYTES - np.int64(buffer.ctypes.data % _CACHE_LINE_BYTES)) // _FLOAT_BYTES
    return buffer[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


@inlined
def _voltage(system: System, change: Floats, node: int) -> Any:
    at = 2 * system.unknown[node]
    no_load = system.no_load[node]
    return load(change, at) + no_load.real, load(change, at + 1) + no_load.imag


@inlined
def _across(system: System, change: Floats, branch: Any) -> Any:
    re, im = _voltage(system, change, branch.start)
    if not branch.grounded:
        end_re, end_im = _voltage(system, change, branch.end)
        re, im = re - end_re, im - end_im
    return re, im


@inlined
def _subtract_row(rows: Rows, row: int, vector: Floats, re: Any, im: Any) -> Any:
    """re + j·im, less one row of a matrix times `vector`."""
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        at = 2 * rows.columns[entry]
        value = rows.values[entry]
        x, y = load(vector, at), load(vector, at + 1)
        re = re - value.real * x + value.imag * y
        im = im - value.real * y - value.imag * x
    return re, im


@inlined
def _meter(meters: Meters, row: int, change: Floats) -> Any:
    """Minus the current."""
    offset = meters.offset[row]
    return _subtract_row(meters.rows, row, change, spread(-offset.real), spread(-offset.imag))


@inlined
def _in_band(curve: Any, u: Any) -> Any:
    """The admittance factor of `loads` within the band, where u is the square of the voltage."""
    if all_at_most(FIT_RANGE[0], u) and all_at_most(u, FIT_RANGE[1]):
        x = u - 1.0
        factor = spread(curve.fit[0])
        for term in range(1, FIT_TERMS):
            factor = factor * x + curve.fit[term]
        return factor
    factor = curve.z + curve.i / sqrt(u) + curve.c / u
    return factor + curve.e * power(u, curve.exponent / 2 - 1) if curve.e else factor


@inlined
def _any_voltage(branch: Any, curve: Any, u: Any, in_band: Any) -> Any:
    """The admittance factor in whichever region each lane's voltage is."""
    factor = if_at_most(u, branch.ceiling, in_band, curve.over)
    if all_at_most(branch.floor, u):
        return factor
    factor = if_at_most(u, branch.floor, curve.sag + curve.sag_current / sqrt(u), factor)
    return if_at_most(u, branch.low, 1.0, factor)


@inner_loop
def _draw(
    system: System, devices: Devices, active: Ints, multipliers: Floats, change: Floats, currents: Floats
) -> tuple[Any, Any]:
    """Subtract the active branches' currents from `currents`. Returns the kW and kvar that they draw."""
    kw = kvar = spread(0.0)
    for index in range(len(active)):
        branch = devices.branches[active[index]]
        re, im = _across(system, change, branch)
        square = re * re + im * im
        u = square * branch.scale
        if branch.constant_power:
            fp = fq = 1.0 / u
        else:
            fp = _in_band(devices.curves[branch.p_curve], u)
            fq = _in_band(devices.curves[branch.q_curve], u)
        if not (all_at_most(branch.floor, u) and all_at_most(u, branch.ceiling)):
            fp = _any_voltage(branch, devices.curves[branch.p_curve], u, fp)
            fq = _any_voltage(branch, devices.curves[branch.q_curve], u, fq)
        g = fp * (branch.p * load(multipliers, branch.p_row))
        b = fq * (branch.q * load(multipliers, branch.q_row))
        kw = kw + g * square
        kvar = kvar + b * square
        amps_re, amps_im = g * re + b * im, g * im - b * re
        at = 2 * system.equation[branch.start]
        store(currents, at, load(currents, at) - amps_re)
        store(currents, at + 1, load(currents, at + 1) - amps_im)
        if not branch.grounded:
            at = 2 * system.equation[branch.end]
            store(currents, at, load(currents, at) + amps_re)
            store(currents, at + 1, load(currents, at + 1) + amps_im)
    return kw, kvar


@inner_loop
def _substitute(system: System, currents: Floats, change: Floats) -> Any:
    """Solve for `change` and clear `currents`. Returns the square of the largest move of a voltage."""
    size = len(system.no_load)
    for row in range(size):
        if system.lower.starts[row] != system.lower.starts[row + 1]:
            re, im = load(currents, 2 * row), load(currents, 2 * row + 1)
            re, im = _subtract_row(system.lower, row, currents, re, im)
            store(currents, 2 * row, re)
            store(currents, 2 * row + 1, im)
    moved = spread(0.0)
    for row in range(size - 1, -1, -1):
        x, y = load(currents, 2 * row), load(currents, 2 * row + 1)
        scale = system.inverse_diagonal[row]
        store(currents, 2 * row, 0.0)
        store(currents, 2 * row + 1, 0.0)
        re, im = scale.real * x - scale.imag * y, scale.real * y + scale.imag * x
        re, im = _subtract_row(system.upper, row, change, re, im)
        x, y = re - load(change, 2 * row), im - load(change, 2 * row + 1)
        moved = maximum(moved, x * x + y * y)
        store(change, 2 * row, re)
        store(change, 2 * row + 1, im)
    return moved


@inner_loop
def _compensate(system: System, states: Floats, change: Floats, spare: Floats, currents: Floats) -> None:
    """Renew the unknowns of taps and capacitors from the last solution, and subtract what they draw."""
    for row in range(len(system.gains)):
        re, im = _meter(system.functions, row, change)
        gain = (system.gains[row, 0] - load(states, system.functions.label[row])) * system.gains[row, 1]
        store(spare, 2 * row, gain * re)
        store(spare, 2 * row + 1, gain * im)
    for row in range(2 * len(system.gains)):
        store(change, 2 * len(system.no_load) + row, load(spare, row))
    for row in range(len(system.compensation.label)):
        re, im = _meter(system.compensation, row, change)
        at = 2 * system.equation[system.compensation.label[row]]
        store(currents, at, load(currents, at) + re)
        store(currents, at + 1, load(currents, at + 1) + im)


@inner_loop
def _regulated(probes: Meters, regulator: Any, states: Floats, change: Floats) -> tuple[Any, Any]:
    """A regulator's voltage after line-drop compensation, and that of its winding."""
    best = spread(-np.inf)
    re = im = amps_re = amps_im = spread(0.0)
    for probe in range(regulator.sensed[0], regulator.sensed[1]):
        volts = _meter(probes, 2 * probe, change)
        amps = _meter(probes, 2 * probe + 1, change)
        rank = regulator.choice * (volts[0] * volts[0] + volts[1] * volts[1])
        re, im = if_at_most(rank, best, re, volts[0]), if_at_most(rank, best, im, volts[1])
        amps_re, amps_im = if_at_most(rank, best, amps_re, amps[0]), if_at_most(rank, best, amps_im, amps[1])
        best = maximum(best, rank)
    local = _meter(probes, 2 * regulator.local, change) if regulator.local >= 0 else (re, im)
    backwards = load(states, regulator.reversed)
    r = if_at_most(backwards, 0.5, regulator.drop_r[0], regulator.drop_r[1])
    x = if_at_most(backwards, 0.5, regulator.drop_x[0], regulator.drop_x[1])
    z = if_at_most(backwards, 0.5, regulator.drop_z[0], regulator.drop_z[1])
    re, im = re + r * amps_re - x * amps_im, im + r * amps_im + x * amps_re
    compensated = absolute(sqrt(re * re + im * im) - z * sqrt(amps_re * amps_re + amps_im * amps_im))
    return compensated, sqrt(local[0] * local[0] + local[1] * local[1])


@inner_loop
def _hold_voltages(probes: Meters, regulators: Regulators, work: _Work) -> None:
    """Move each tap smoothly, within its limits, to where its regulator has the voltage to hold.

    Each allows for what the moves before it will do to its voltage, or banks in series would overshoot.
    """
    states = work.states
    lacking = work.spare
    count = len(work.held_volts)
    for index in range(count):
        volts, local = _regulated(probes, regulators.table[index], states, work.change)
        headroom = regulators.table[index].limit_volts - local
        store(lacking, index, minimum(headroom, load(work.held_volts, index) - volts))
    for index in regulators.order[:count]:
        regulator = regulators.table[index]
        ratio = load(states, regulator.tap)
        moved = ratio + load(lacking, index) * (1.0 / regulators.coupling[index, index])
        moved = minimum(maximum(moved, regulator.limits[0]), regulator.limits[1])
        moved = if_at_most(load(work.held_volts, index), np.inf, moved, ratio)  # with NaN, the tap stays
        store(states, regulator.tap, moved)
        for other in range(count):
            store(lacking, other, load(lacking, other) - regulators.coupling[other, index] * (moved - ratio))


@inner_loop
def _on_curves(plants: Plants, index: int, available: float, cut: float, volts: float, fed: complex) -> complex:
    """The output at which an inverter's curves meet the feeder, which has `volts` at `fed`. By regula falsi."""
    ratings = plants.ratings[index]
    curves = plants.curves[index]
    sensitivity = np.conj(plants.sensitivity[index])
    kva = complex(*_output(ratings, curves, available, cut, volts))
    near = volts
    near_gap = (sensitivity * (kva - fed)).real
    if not abs(near_gap) > _NO_GAP_PU:  # or NaN, in the first iteration
        return kva
    far = tried = volts + near_gap
    far_gap = -near_gap
    for attempt in range(_CURVE_ATTEMPTS):
        kva = complex(*_output(ratings, curves, available, cut, tried))
        gap = volts + (sensitivity * (kva - fed)).real - tried
        if abs(gap) <= _CURVE_TOLERANCE * abs(tried - volts):
            break
        if attempt and gap * near_gap > 0:
            near, near_gap = tried, gap
        else:
            far, far_gap = tried, gap
        tried = near - near_gap * (far - near) / (far_gap - near_gap)
    return kva


@inner_loop
def _steer(
    system: System, devices: Devices, plants: Plants, multipliers: Floats, change: Floats, spare: Floats, first: bool
) -> None:
    """Set each inverter's port to what it feeds in beyond its plant's available power."""
    for index in range(len(plants.rows)):
        if not first and plants.sensitivity[index] == 0:
            continue
        total = spread(0.0)
        legs = range(plants.branch_starts[index], plants.branch_starts[index + 1])
        for leg in legs:
            branch = devices.branches[leg]
            re, im = _across(system, change, branch)
            total = total + sqrt((re * re + im * im) * branch.scale)
        store(spare, 0, total * (1.0 / len(legs)))
        profile = plants.rows[index, 0]
        curtailment = plants.rows[index, 1]
        port = plants.rows[index, 2]
        for lane in range(WIDTH):
            available = plants.ratings[index, 0] * multipliers[profile, lane]
            cut = multipliers[curtailment, lane]
            whole = available * complex(1.0, plants.ratings[index, 2])
            fed = complex(np.nan) if first else whole + complex(multipliers[port, lane], multipliers[port + 1, lane])
            beyond = _on_curves(plants, index, available, cut, spare[0, lane], fed) - whole
            multipliers[port, lane], multipliers[port + 1, lane] = beyond.real, beyond.imag


@inner_loop
def _iterate(
    system: System, devices: Devices, plants: Plants, regulators: Regulators, active: Ints, work: _Work
) -> Any:
    """Returns the square of the last move, and the kW and kvar drawn at the last voltages."""
    change = work.change
    currents = work.currents
    multipliers = work.multipliers
    before = work.before
    moved = spread(np.inf)
    is_damped = False
    patience = _UNDAMPED_ITERATIONS if len(system.gains) or len(plants.rows) else 0
    for iteration in range(MAX_ITERATIONS):
        if iteration < _TAP_ITERATIONS:
            _hold_voltages(system.probes, regulators, work)
        _steer(system, devices, plants, multipliers, change, work.spare, iteration == 0)
        _compensate(system, work.states, change, work.spare, currents)
        _draw(system, devices, active, multipliers, change, currents)
        last = moved
        moved = _substitute(system, currents, change)
        # Where loads near the impedance of the lines, the iteration overshoots. Go part of the way from then on.
        if is_damped:
            for row in range(len(before)):
                damped = _NEW_SHARE * load(change, row) + _OLD_SHARE * load(before, row)
                store(change, row, damped)
                store(before, row, damped)
        if all_at_most(moved, TOLERANCE_PU**2):
            break
        if is_damped or iteration < patience:
            continue
        if not all_at_most(moved, maximum(_SLOW_CONTRACTION * last, TOLERANCE_PU**2)):
            is_damped = True
            for row in range(len(before)):
                store(before, row, load(change, row))
    kw, kvar = _draw(system, devices, active, multipliers, change, currents)
    return moved, kw, kvar


@inner_loop
def _metered_power(system: System, meters: Meters, change: Floats) -> Any:
    kw = kvar = spread(0.0)
    for row in range(len(meters.label)):
        x, y = _meter(meters, row, change)
        re, im = _voltage(system, change, meters.label[row])
        kw = kw - re * x - im * y
        kvar = kvar - im * x + re * y
    return kw, kvar


@inner_loop
def _loading(meters: Meters, change: Floats) -> Any:
    """The loading of the worst element, summed over the lines, and of the last element."""
    worst = total = element = last = spread(0.0)
    for row in range(len(meters.label)):  # the rows of protective devices follow, and have no label
        x, y = _meter(meters, row, change)
        element = maximum(element, x * x + y * y)
        if meters.label[row] != MORE_PHASES:
            worst = maximum(worst, element)
            if meters.label[row] == LINE:
                total = total + sqrt(element)
            last = element
            element = spread(0.0)
    return sqrt(worst), total, sqrt(last)


@inner_loop
def _unbalance(system: System, triples: Ints, change: Floats) -> Any:
    """The worst ratio of negative to positive sequence, in percent. The larger counts as the positive one."""
    worst = spread(0.0)
    for bus in range(len(triples)):
        a_re, a_im = _voltage(system, change, triples[bus, 0])
        b_re, b_im = _voltage(system, change, triples[bus, 1])
        c_re, c_im = _voltage(system, change, triples[bus, 2])
        re, im = a_re - 0.5 * (b_re + c_re), a_im - 0.5 * (b_im + c_im)
        x, y = _SIN_120 * (c_im - b_im), _SIN_120 * (b_re - c_re)
        first = (re + x) * (re + x) + (im + y) * (im + y)
        second = (re - x) * (re - x) + (im - y) * (im - y)
        worst = maximum(worst, minimum(first, second) / maximum(first, second))
    return 100.0 * sqrt(worst)


@inlined
def _supplied(system: System, watched: Watched, change: Floats, index: int) -> Any:
    """The customer's voltage at a phase node."""
    re, im = _voltage(system, change, watched.nodes[index])
    re, im = re * watched.scales[index, 0], im * watched.scales[index, 0]
    if watched.references[index] >= 0:
        x, y = _voltage(system, change, watched.references[index])
        re, im = re - x * watched.scales[index, 1], im - y * watched.scales[index, 1]
    return re, im


@inner_loop
def _magnitudes(system: System, watched: Watched, change: Floats, phases: Floats, buses: Floats) -> Any:
    """Fill `phases` and `buses`. Returns the lowest and the highest voltage, and the summed deviation."""
    low = spread(np.inf)
    high = deviation = spread(0.0)
    for bus in range(len(watched.starts) - 1):
        total = spread(0.0)
        for index in range(watched.starts[bus], watched.starts[bus + 1]):
            re, im = _supplied(system, watched, change, index)
            magnitude = sqrt(re * re + im * im)
            store(phases, index, magnitude)
            low = minimum(low, magnitude)
            high = maximum(high, magnitude)
            total = total + magnitude
        mean = total * (1.0 / (watched.starts[bus + 1] - watched.starts[bus]))
        store(buses, bus, mean)
        deviation = deviation + absolute(mean - 1.0)
    return low, high, deviation


@inner_loop
def _excess(system: System, watches: Watches, watch: int, period: int, phases: Floats, change: Floats) -> Any:
    """The worst and the summed excess of one watch, over its bounds of one period."""
    worst = spread(-np.inf)
    summed = spread(0.0)
    for entry in range(watches.starts[watch], watches.starts[watch + 1]):
        gauge = watches.gauges[entry]
        if gauge < len(phases):
            magnitude = load(phases, gauge)
        else:
            x, y = _meter(system.loading, gauge - len(phases), change)
            magnitude = sqrt(x * x + y * y)
        excess = (magnitude - watches.bounds[period, entry]) * watches.signs[watch]
        worst = maximum(worst, excess)
        summed = summed + maximum(excess, 0.0) * watches.weights[entry]
    return worst, summed


@inner_loop
def _write_excess(system: System, watches: Watches, phases: Floats, work: _Work, block: Ints, excess: Floats) -> None:
    """The lanes of one period share a pass. Nearly always, that is all of them."""
    steps = len(watches.periods)
    first = 0
    while first < len(block):
        period = 0
        stop = len(block)
        if len(watches.bounds) > 1:
            period = watches.periods[block[first] % steps]
            stop = first + 1
            while stop < len(block) and watches.periods[block[stop] % steps] == period:
                stop += 1
        for watch in range(len(watches.signs)):
            worst, summed = _excess(system, watches, watch, period, phases, work.change)
            store(work.spare, 0, worst)
            store(work.spare, 1, summed)
            for lane in range(first, stop):
                excess[block[lane], watch, 0] = work.spare[0, lane]
                excess[block[lane], watch, 1] = work.spare[1, lane]
        first = stop


@inner_loop
def _write_gauges(system: System, watched: Watched, work: _Work, block: Ints, gauges: Complexes) -> None:
    for gauge in range(gauges.shape[1]):
        if gauge < len(watched.nodes):
            re, im = _supplied(system, watched, work.change, gauge)
        else:
            re, im = _meter(system.loading, gauge - len(watched.nodes), work.change)
            re, im = 0.0 - re, 0.0 - im
        store(work.spare, 0, re)
        store(work.spare, 1, im)
        for lane in range(len(block)):
            gauges[block[lane], gauge] = complex(work.spare[0, lane], work.spare[1, lane])


@compiled
def _gather(
    table: Floats, starts: Ints, plants: Plants, batteries: Batteries, cases: Ints, multipliers: Floats, active: Ints
) -> int:
    """Fill the multipliers of a block of cases, and list its branches in `active`. Returns their number."""
    steps, rows = table.shape
    sites, kw, kvar, curtailed_kw = batteries
    count = starts[0]
    used = np.zeros(len(starts), np.bool_)
    for lane in range(WIDTH):
        candidate, step = divmod(cases[min(lane, len(cases) - 1)], steps)
        for row in range(rows):
            multipliers[row, lane] = table[step, row]
        if len(curtailed_kw):
            for inverter in range(len(plants.rows)):
                row = plants.rows[inverter, 1]
                multipliers[row, lane] = curtailed_kw[candidate % len(curtailed_kw), inverter, step]
        for battery in range(sites.shape[1]):
            p = kw[candidate, battery, step]
            q = kvar[candidate, battery, step]
            port = sites[candidate, battery]
            if p == 0 and q == 0:
                continue
            row = rows + 2 * port
            if not used[port]:
                used[port] = True
                store(multipliers, row, 0.0)
                store(multipliers, row + 1, 0.0)
                for branch in range(starts[port], starts[port + 1]):
                    active[count] = branch
                    count += 1
            multipliers[row, lane] += p
            multipliers[row + 1, lane] += q
    return count


@inner_loop
def _start(system: System, conditions: Conditions, cases: Ints, states: Floats, work: _Work) -> None:
    """Put a block's states and first guesses into `work`. Lanes beyond its end repeat its last case."""
    size = len(system.no_load)
    change = work.change
    guess = work.guess
    for lane in range(WIDTH):
        row = min(lane, len(cases) - 1)
        step = cases[row] % len(conditions.guess_of_step)
        guess[lane] = conditions.guess_of_step[step]
        for place in range(states.shape[1]):
            work.states[place, lane] = states[row, place]
        for regulator in range(conditions.held_volts.shape[1]):
            work.held_volts[regulator, lane] = conditions.held_volts[step, regulator]
        for unknown in range(size, conditions.guesses.shape[1]):
            value = conditions.guesses[guess[lane], unknown]
            change[2 * unknown, lane], change[2 * unknown + 1, lane] = value.real, value.imag
    for node in range(size):
        at = np.uint64(2 * system.unknown[node])
        no_load = system.no_load[node]
        store(work.currents, at, 0.0)
        store(work.currents, at + np.uint64(1), 0.0)
        for lane in range(WIDTH):
            value = conditions.guesses[guess[lane], node] - no_load
            change[at, lane], change[at + np.uint64(1), lane] = value.real, value.imag


@inner_loop
def _read_controls(system: System, regulators: Any, work: _Work, cases: Cases, first: int) -> None:
    """Write the states and what the controls measure into `cases`, for the block that starts at `first`."""
    lanes = min(len(cases.number) - first, WIDTH)
    spare = work.spare
    for lane in range(lanes):
        for place in range(cases.states.shape[1]):
            cases.states[first + lane, place] = work.states[place, lane]
    for row in range(cases.probes.shape[1]):
        re, im = _meter(system.probes, row, work.change)
        store(spare, 0, re)
        store(spare, 1, im)
        for lane in range(lanes):
            cases.probes[first + lane, row] = -complex(spare[0, lane], spare[1, lane])
    for index in range(cases.regulated.shape[1]):
        volts, local = _regulated(system.probes, regulators[index], work.states, work.change)
        store(spare, 0, volts)
        store(spare, 1, local)
        for lane in range(lanes):
            cases.regulated[first + lane, index, 0] = spare[0, lane]
            cases.regulated[first + lane, index, 1] = spare[1, lane]


@compiled
def solve_cases(
    system: System,
    devices: Devices,
    plants: Plants,
    regulators: Regulators,
    watched: Watched,
    conditions: Conditions,
    watches: Watches,
    batteries: Batteries,
    cases: Cases,
    output: Output,
) -> None:
    """Solve `cases` into their rows of `output`. Each argument's type says what it holds.

    A result depends only on its own block of `WIDTH` cases. No index is checked against its bounds.
    """
    table = conditions.multipliers
    node_rows = 2 * len(system.no_load)
    further_rows = 2 * len(system.gains)
    held_rows = conditions.held_volts.shape[1]
    change = _work(node_rows + further_rows)
    multipliers = _work(table.shape[1] + 2 * len(devices.port_starts))
    work = _Work(
        change=change,
        currents=_work(node_rows),
        multipliers=multipliers,
        states=_work(cases.states.shape[1]),
        held_volts=_work(held_rows),
        spare=_work(further_rows + held_rows + 2),
        before=_work(len(change)),
        guess=np.empty(WIDTH, np.uint64),
    )
    figures = _work(len(FIGURES))
    buses = _work(len(watched.starts))
    phases = _work(len(watched.nodes))
    active = np.arange(len(devices.branches))
    for first in range(0, len(cases.number), WIDTH):
        block = cases.number[first : first + WIDTH]
        count = _gather(table, devices.port_starts, plants, batteries, block, multipliers, active)
        _start(system, conditions, block, cases.states[first : first + WIDTH], work)
        moved, drawn_kw, drawn_kvar = _iterate(system, devices, plants, regulators, active[:count], work)
        _read_controls(system, regulators.table, work, cases, first)
        import_kw, import_kvar = _metered_power(system, system.sources, change)
        shunt_kw, shunt_kvar = _metered_power(system, system.shunts, change)
        meter_kw, meter_kvar = _metered_power(system, system.meter, change)
        low, high, deviation = _magnitudes(system, watched, change, phases, buses)
        _write_excess(system, watches, phases, work, block, output.excess)
        _write_gauges(system, watched, work, block, output.gauges)
        store(figures, CONVERGED, if_at_most(moved + 0.0 * deviation, TOLERANCE_PU**2, 1.0, 0.0))  # NaN fails too
        store(figures, _IMPORT_KW, import_kw)
        store(figures, _IMPORT_KVAR, import_kvar)
        store(figures, _LOSS_KW, import_kw - drawn_kw - shunt_kw)
        store(figures, _LOSS_KVAR, import_kvar - drawn_kvar - shunt_kvar)
        store(figures, _METER_KW, meter_kw)
        store(figures, _METER_KVAR, meter_kvar)
        store(figures, _V_MIN, low)
        store(figures, _V_MAX, high)
        store(figures, _DEVIATION, deviation)
        if output.loading:
            worst, total, monitored = _loading(system.loading, change)
            store(figures, _LOADING_MAX, worst)
            store(figures, _LOADING_SUM, total)
            store(figures, _MONITORED_LOADING, monitored)
        if output.unbalance:
            store(figures, _UNBALANCE, _unbalance(system, watched.triples, change))
        for lane in range(len(block)):
            case = block[lane]
            for figure in range(len(FIGURES)):
                output.figures[figure, case] = figures[figure, lane]
            for bus in range(output.buses.shape[1]):
                output.buses[case, bus] = buses[bus, lane]
            for inverter in range(len(plants.rows)):
                output.curtailed_kw[case, inverter] = -multipliers[plants.rows[inverter, 2], lane]
            for node in range(output.nodes.shape[1]):
                at = 2 * system.unknown[node]
                output.nodes[case, node] = system.no_load[node] + complex(change[at, lane], change[at + 1, lane])
