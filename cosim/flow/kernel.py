"""The compiled current-injection iteration, on `WIDTH` cases at a time.

Work arrays are [row, lane]; a complex number at position n has its parts in rows 2n and 2n + 1. All the
compiled code is in this one file, because Numba renews its cache only when this file changes.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim.compiled import compiled, inlined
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
from cosim_adapters.results import MAX_ITERATIONS, TOLERANCE_PU

FIGURES = (
    *("converged", "import_kw", "import_kvar", "loss_kw", "loss_kvar", "v_min_pu", "v_max_pu"),
    *("voltage_deviation_pu", "loading_max_pct", "loading_sum_pct", "unbalance_pct"),
)


class Devices(NamedTuple):
    """Branches of loads, then of ports. Port k has those from `port_starts[k]`, and rows after the loads'."""

    branches: Any
    curves: Any
    port_starts: Ints


class Conditions(NamedTuple):
    multipliers: Floats
    """[step, row]."""
    guess_of_step: Ints
    guesses: Complexes
    """[guess, node] voltages to start from."""


class Batteries(NamedTuple):
    sites: Ints
    kw: Floats
    kvar: Floats


class Watched(NamedTuple):
    """Phase nodes, with where each bus starts among them, and the nodes of three-phase buses."""

    nodes: Ints
    starts: Ints
    triples: Ints


class Output(NamedTuple):
    """By case, which is candidate × steps + step. An empty array is not filled."""

    figures: Floats
    buses: Floats
    nodes: Complexes
    loading: bool
    unbalance: bool


@inlined
def _work(rows: int) -> Floats:
    """Zeros on a cache-line boundary."""
    buffer = np.zeros(rows * WIDTH + 8)
    skip = (64 - np.int64(buffer.ctypes.data % 64)) // 8
    return buffer[skip : skip + rows * WIDTH].reshape(rows, WIDTH)


@inlined
def _voltage(system: System, change: Floats, node: int) -> Any:
    at, no_load = 2 * system.unknown[node], system.no_load[node]
    return load(change, at) + no_load.real, load(change, at + 1) + no_load.imag


@inlined
def _subtract_row(rows: Rows, row: int, vector: Floats, re: Any, im: Any) -> Any:
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        at, value = 2 * rows.columns[entry], rows.values[entry]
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
    if all_at_most(FIT_RANGE[0], u) and all_at_most(u, FIT_RANGE[1]):
        x, factor = u - 1.0, spread(curve.fit[0])
        for term in range(1, FIT_TERMS):
            factor = factor * x + curve.fit[term]
        return factor
    factor = curve.z + curve.i / sqrt(u) + curve.c / u
    return factor + curve.e * power(u, curve.exponent / 2 - 1) if curve.e else factor


@inlined
def _any_voltage(branch: Any, curve: Any, u: Any, in_band: Any) -> Any:
    factor = if_at_most(u, branch.ceiling, in_band, curve.over)
    if all_at_most(branch.floor, u):
        return factor
    factor = if_at_most(u, branch.floor, curve.sag + curve.sag_current / sqrt(u), factor)
    return if_at_most(u, branch.low, 1.0, factor)


@compiled
def _draw(
    system: System, devices: Devices, active: Ints, multipliers: Floats, change: Floats, currents: Floats
) -> tuple[Any, Any]:
    """Subtract the active branches' currents from `currents`. Returns the kW and kvar that they draw."""
    kw, kvar = spread(0.0), spread(0.0)
    for index in range(len(active)):
        branch = devices.branches[active[index]]
        re, im = _voltage(system, change, branch.start)
        if not branch.grounded:
            end_re, end_im = _voltage(system, change, branch.end)
            re, im = re - end_re, im - end_im
        square = re * re + im * im
        u = square * branch.scale
        if branch.constant_power:
            fp = fq = 1.0 / u
        else:
            fp, fq = _in_band(devices.curves[branch.p_curve], u), _in_band(devices.curves[branch.q_curve], u)
        if not (all_at_most(branch.floor, u) and all_at_most(u, branch.ceiling)):
            fp = _any_voltage(branch, devices.curves[branch.p_curve], u, fp)
            fq = _any_voltage(branch, devices.curves[branch.q_curve], u, fq)
        g = fp * (branch.p * load(multipliers, branch.p_row))
        b = fq * (branch.q * load(multipliers, branch.q_row))
        kw, kvar = kw + g * square, kvar + b * square
        amps_re, amps_im = g * re + b * im, g * im - b * re
        at = 2 * system.equation[branch.start]
        store(currents, at, load(currents, at) - amps_re)
        store(currents, at + 1, load(currents, at + 1) - amps_im)
        if not branch.grounded:
            at = 2 * system.equation[branch.end]
            store(currents, at, load(currents, at) + amps_re)
            store(currents, at + 1, load(currents, at + 1) + amps_im)
    return kw, kvar


@compiled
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
        x, y, scale = load(currents, 2 * row), load(currents, 2 * row + 1), system.inverse_diagonal[row]
        store(currents, 2 * row, 0.0)
        store(currents, 2 * row + 1, 0.0)
        re, im = scale.real * x - scale.imag * y, scale.real * y + scale.imag * x
        re, im = _subtract_row(system.upper, row, change, re, im)
        x, y = re - load(change, 2 * row), im - load(change, 2 * row + 1)
        moved = maximum(moved, x * x + y * y)
        store(change, 2 * row, re)
        store(change, 2 * row + 1, im)
    return moved


@compiled
def _iterate(
    system: System, devices: Devices, active: Ints, multipliers: Floats, change: Floats, currents: Floats
) -> Any:
    """Returns the square of the last move, and the kW and kvar drawn at the last voltages."""
    moved, before = spread(np.inf), change[:0].copy()
    kw, kvar = _draw(system, devices, active, multipliers, change, currents)
    for _ in range(MAX_ITERATIONS):
        last, moved = moved, _substitute(system, currents, change)
        # Where loads near the impedance of the lines, the iteration overshoots. Go part of the way from then on.
        for row in range(len(before)):
            damped = 0.55 * load(change, row) + 0.45 * load(before, row)
            store(change, row, damped)
            store(before, row, damped)
        kw, kvar = _draw(system, devices, active, multipliers, change, currents)
        if all_at_most(moved, TOLERANCE_PU**2):
            break
        if not len(before) and not all_at_most(moved, maximum(0.6 * last, TOLERANCE_PU**2)):
            before = change.copy()
    return moved, kw, kvar


@compiled
def _metered_power(system: System, meters: Meters, change: Floats) -> Any:
    kw, kvar = spread(0.0), spread(0.0)
    for row in range(len(meters.label)):
        x, y = _meter(meters, row, change)
        re, im = _voltage(system, change, meters.label[row])
        kw, kvar = kw - re * x - im * y, kvar - im * x + re * y
    return kw, kvar


@compiled
def _loading(meters: Meters, change: Floats) -> Any:
    worst, total, element = spread(0.0), spread(0.0), spread(0.0)
    for row in range(len(meters.label)):
        x, y = _meter(meters, row, change)
        element = maximum(element, x * x + y * y)
        if meters.label[row] != MORE_PHASES:
            worst = maximum(worst, element)
            if meters.label[row] == LINE:
                total = total + sqrt(element)
            element = spread(0.0)
    return sqrt(worst), total


@compiled
def _unbalance(system: System, triples: Ints, change: Floats) -> Any:
    worst = spread(0.0)
    for bus in range(len(triples)):
        a_re, a_im = _voltage(system, change, triples[bus, 0])
        b_re, b_im = _voltage(system, change, triples[bus, 1])
        c_re, c_im = _voltage(system, change, triples[bus, 2])
        re, im = a_re - 0.5 * (b_re + c_re), a_im - 0.5 * (b_im + c_im)
        x, y = 0.75**0.5 * (c_im - b_im), 0.75**0.5 * (b_re - c_re)
        first, second = (re + x) * (re + x) + (im + y) * (im + y), (re - x) * (re - x) + (im - y) * (im - y)
        worst = maximum(worst, minimum(first, second) / maximum(first, second))
    return 100.0 * sqrt(worst)


@compiled
def _magnitudes(system: System, watched: Watched, change: Floats, buses: Floats) -> Any:
    """Fill `buses`. Returns the lowest and the highest voltage, and the summed deviation."""
    low, high, deviation = spread(np.inf), spread(0.0), spread(0.0)
    for bus in range(len(watched.starts) - 1):
        total = spread(0.0)
        for index in range(watched.starts[bus], watched.starts[bus + 1]):
            re, im = _voltage(system, change, watched.nodes[index])
            magnitude = sqrt(re * re + im * im)
            low, high, total = minimum(low, magnitude), maximum(high, magnitude), total + magnitude
        mean = total * (1.0 / (watched.starts[bus + 1] - watched.starts[bus]))
        store(buses, bus, mean)
        deviation = deviation + absolute(mean - 1.0)
    return low, high, deviation


@compiled
def _gather(table: Floats, starts: Ints, batteries: Batteries, cases: Ints, multipliers: Floats, active: Ints) -> int:
    """Fill the multipliers of a block of cases, and list its branches in `active`. Returns their number."""
    (steps, rows), (sites, kw, kvar) = table.shape, batteries
    count = starts[0]
    used = np.zeros(len(starts), np.bool_)
    for lane in range(WIDTH):
        candidate, step = divmod(cases[min(lane, len(cases) - 1)], steps)
        for row in range(rows):
            multipliers[row, lane] = table[step, row]
        for battery in range(sites.shape[1]):
            p, q, port = (kw[candidate, battery, step], kvar[candidate, battery, step], sites[candidate, battery])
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


@compiled
def _start(system: System, conditions: Conditions, cases: Ints, change: Floats, currents: Floats) -> None:
    steps = len(conditions.guess_of_step)
    guess = np.empty(WIDTH, np.uint64)
    for lane in range(WIDTH):
        guess[lane] = conditions.guess_of_step[cases[min(lane, len(cases) - 1)] % steps]
    for node in range(len(system.no_load)):
        at, no_load = np.uint64(2 * system.unknown[node]), system.no_load[node]
        store(currents, at, 0.0)
        store(currents, at + np.uint64(1), 0.0)
        for lane in range(WIDTH):
            value = conditions.guesses[guess[lane], node] - no_load
            change[at, lane], change[at + np.uint64(1), lane] = value.real, value.imag


@compiled
def solve_cases(
    system: System,
    devices: Devices,
    watched: Watched,
    conditions: Conditions,
    batteries: Batteries,
    cases: Ints,
    output: Output,
) -> None:
    """Solve `cases`. A result depends only on its own block of `WIDTH` cases."""
    size = len(system.no_load)
    change, currents = _work(2 * size), _work(2 * size)
    multipliers = _work(conditions.multipliers.shape[1] + 2 * len(devices.port_starts))
    figures, buses = _work(len(FIGURES)), _work(len(watched.starts))
    active = np.arange(len(devices.branches))
    for first in range(0, len(cases), WIDTH):
        block = cases[first : first + WIDTH]
        count = _gather(conditions.multipliers, devices.port_starts, batteries, block, multipliers, active)
        branches = active[:count]
        _start(system, conditions, block, change, currents)
        moved, drawn_kw, drawn_kvar = _iterate(system, devices, branches, multipliers, change, currents)
        import_kw, import_kvar = _metered_power(system, system.sources, change)
        shunt_kw, shunt_kvar = _metered_power(system, system.shunts, change)
        low, high, deviation = _magnitudes(system, watched, change, buses)
        store(figures, 0, if_at_most(moved + 0.0 * deviation, TOLERANCE_PU**2, 1.0, 0.0))  # NaN fails too
        store(figures, 1, import_kw)
        store(figures, 2, import_kvar)
        store(figures, 3, import_kw - drawn_kw - shunt_kw)
        store(figures, 4, import_kvar - drawn_kvar - shunt_kvar)
        store(figures, 5, low)
        store(figures, 6, high)
        store(figures, 7, deviation)
        if output.loading:
            worst, total = _loading(system.loading, change)
            store(figures, 8, worst)
            store(figures, 9, total)
        if output.unbalance:
            store(figures, 10, _unbalance(system, watched.triples, change))
        for lane in range(len(block)):
            case = block[lane]
            for figure in range(len(FIGURES)):
                output.figures[figure, case] = figures[figure, lane]
            for bus in range(output.buses.shape[1]):
                output.buses[case, bus] = buses[bus, lane]
            for node in range(output.nodes.shape[1]):
                at = 2 * system.unknown[node]
                output.nodes[case, node] = system.no_load[node] + complex(change[at, lane], change[at + 1, lane])
