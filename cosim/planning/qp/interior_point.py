"""A primal-dual interior-point method for programmes that run through time (Mehrotra 1992; Gondzio 1996).

    minimise  cost·x + ½ |R x + r|²   subject to   G x + g ≤ 0

With the variables in the order of their steps, the normal matrix R'R + G'DG is a narrow band, plus one long row
for each rating and billing peak. Cholesky's method fills nothing outside that envelope (Jennings 1966), so an
iteration takes time in proportion to the steps. With slacks s, multipliers z, the dual residual r_d and the primal
residual r_p, each Newton step changes the products s z by c, and solves

    (R'R + G' (z / s) G) dx = −r_d − G' (c + z r_p) / s,    ds = −r_p − G dx,    dz = (c − z ds) / s

All the compiled code is in this one file, because Numba renews its cache only when this file changes.
"""

from typing import Any, NamedTuple

import numpy as np

from cosim.compiled import compiled, vectorised
from cosim.planning.qp.standard import Answer, Rows, Standard, Status
from cosim_adapters.arrays import Floats, Ints

_MOST_ITERATIONS = 250
_PATIENCE, _PATIENCE_AT_THE_END = 40, 3
"""Iterations without progress. Close to the optimum, only rounding holds it up."""
_NEARLY = 1000.0
"""An error of this many tolerances is accepted where rounding allows no better."""
_ROUNDING = 1e-9
"""Of a row's scale."""
_FIRST_GAP = 3.0
"""In stakes. Ten times as much takes a tenth more iterations."""
_TINY = 1e-100
"""Less is taken as 0, since subnormal numbers are slow."""
_ONE = np.uint64(1)


class _Iterate(NamedTuple):
    """The best point of the iteration."""

    x: Floats
    multipliers: Floats
    objective: float
    bound: float
    """The highest of any iteration. It is infinite if the rows conflict."""
    error: float
    """In the conditions for an optimum, in tolerances."""


def solve_by_interior_point(programme: Standard, tolerance: float, cutoff: float) -> Answer:
    """Iterate until the objective is within `tolerance` of the optimum, or the bound is above `cutoff`."""
    best = _minimise(programme, tolerance, cutoff, _MOST_ITERATIONS)
    if best.bound == np.inf:
        status = Status.INFEASIBLE
    elif best.bound > cutoff:
        status = Status.CANNOT_BEAT_CUTOFF
    else:
        status = Status.OPTIMAL if best.error <= _NEARLY else Status.STALLED
    return Answer(status, best.x, best.multipliers, best.objective, best.bound)


@compiled
def compress(lengths: Ints, columns: Ints, values: Floats, constants: Floats) -> Rows:
    """Rows from their terms, in any order. Terms of one variable are summed, and those that cancel are dropped."""
    starts = np.zeros(len(lengths) + 1, np.uint32)
    kept_columns, kept_values = np.empty(len(values), np.uint32), np.empty(len(values))
    term = count = 0
    for row in range(len(lengths)):
        first, largest = count, 0.0
        for entry in range(term, term + lengths[row]):
            if values[entry] == 0.0:
                continue
            largest, at = max(largest, abs(values[entry])), count
            while at > first and kept_columns[at - 1] > columns[entry]:
                at -= 1
            if at > first and kept_columns[at - 1] == columns[entry]:
                kept_values[at - 1] += values[entry]
                continue
            for later in range(count, at, -1):
                kept_columns[later], kept_values[later] = kept_columns[later - 1], kept_values[later - 1]
            kept_columns[at], kept_values[at] = columns[entry], values[entry]
            count += 1
        term += lengths[row]
        last, count = count, first
        for entry in range(first, last):
            if abs(kept_values[entry]) > 1e-13 * largest:
                kept_columns[count], kept_values[count] = kept_columns[entry], kept_values[entry]
                count += 1
        starts[row + 1] = count
    return Rows(starts, kept_columns[:count], kept_values[:count], constants)


@compiled
def _multiply(rows: Rows, x: Floats, product: Floats) -> None:
    starts, columns, values, _ = rows
    for row in range(len(product)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[columns[entry]]
        product[row] = total


@compiled
def _add_transposed(rows: Rows, weights: Floats, total: Floats) -> None:
    starts, columns, values, _ = rows
    for row in range(len(weights)):
        weight = weights[row]
        for entry in range(starts[row], starts[row + 1]):
            total[columns[entry]] += values[entry] * weight


class _Envelope(NamedTuple):
    """A lower triangle. Row i holds the columns from `first[i]` to i, and column j of it is at `origin[i]` + j."""

    first: Any
    origin: Any
    values: Floats
    inverse_pivots: Floats


@compiled
def _widen(first: Any, rows: Rows) -> None:
    for row in range(len(rows.constants)):
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            first[rows.columns[entry]] = min(first[rows.columns[entry]], rows.columns[rows.starts[row]])


@compiled
def _envelope(size: int, limits: Rows, squares: Rows) -> _Envelope:
    first, origin = np.empty(size, np.uint64), np.empty(size, np.uint64)
    for row in range(size):
        first[row] = row
    _widen(first, limits)
    _widen(first, squares)
    count = 0
    for row in range(size):
        origin[row] = count - int(np.int64(first[row]))
        count += row - int(np.int64(first[row])) + 1
    return _Envelope(first, origin, np.zeros(count), np.zeros(size))


@compiled
def _add_products(matrix: _Envelope, rows: Rows, weights: Floats) -> None:
    starts, columns, values, _ = rows
    origins, entries = matrix.origin, matrix.values
    for row in range(len(weights)):
        start = np.uint64(starts[row])
        for entry in range(start, np.uint64(starts[row + 1])):
            origin, weighted = origins[columns[entry]], weights[row] * values[entry]
            for other in range(start, entry + _ONE):
                entries[origin + columns[other]] += weighted * values[other]


@vectorised
def _dot(first: Floats, first_start: Any, second: Floats, second_start: Any, count: Any) -> float:
    total = 0.0
    for k in range(count):
        total += first[first_start + k] * second[second_start + k]
    return total


@vectorised
def _factorise(matrix: _Envelope) -> None:
    """Overwrite the matrix with L of L D L'."""
    first, origin, values, inverse = matrix
    for i in range(np.uint64(len(first))):
        row = origin[i]
        for j in range(first[i] + _ONE, i):
            start = max(first[i], first[j])
            total = values[row + j] - _dot(values, row + start, values, origin[j] + start, j - start)
            values[row + j] = total if abs(total) > _TINY else 0.0
        pivot = diagonal = values[row + i]
        for j in range(first[i], i):
            scaled = values[row + j] * inverse[j]
            pivot -= scaled * values[row + j]
            values[row + j] = scaled
        # A pivot that is lost in rounding freezes its variable for this iteration (Wright 1999).
        inverse[i] = 1.0 / pivot if pivot > 1e-15 * diagonal else 0.0


@vectorised
def _substitute(factor: _Envelope, vector: Floats) -> None:
    first, origin, values, inverse = factor
    size = len(first)
    for i in range(np.uint64(size)):
        total = vector[i] - _dot(values, origin[i] + first[i], vector, first[i], i - first[i])
        vector[i] = total if abs(total) > _TINY else 0.0
    for i in range(np.uint64(size)):
        vector[i] *= inverse[i]
    for back in range(size):
        row = np.uint64(size - 1 - back)
        known, start = vector[row], origin[row]
        for j in range(first[row], row):
            vector[j] -= values[start + j] * known


class _Point(NamedTuple):
    """The variables, and each row's slack and multiplier. Or a change in them."""

    x: Floats
    slack: Floats
    multiplier: Floats


@compiled
def _point(size: int, count: int) -> _Point:
    return _Point(np.zeros(size), np.zeros(count), np.zeros(count))


@compiled
def _newton(
    limits: Rows, factor: _Envelope, at: _Point, dual: Floats, primal: Floats, products: Floats, change: _Point
) -> tuple[float, float]:
    """Fill `change` so that it clears both residuals and changes each slack × multiplier by `products`.

    Returns the longest primal and dual steps along it that keep slacks and multipliers from going negative.
    """
    dx, ds, dz = change
    _, slack, multiplier = at
    for row in range(len(ds)):
        dz[row] = -(products[row] + multiplier[row] * primal[row]) / slack[row]
    for column in range(len(dx)):
        dx[column] = -dual[column]
    _add_transposed(limits, dz, dx)
    _substitute(factor, dx)
    _multiply(limits, dx, ds)
    for row in range(len(ds)):
        ds[row] = -primal[row] - ds[row]
        dz[row] = (products[row] - multiplier[row] * ds[row]) / slack[row]
    primal_step = dual_step = 1e3
    for row in range(len(ds)):
        if slack[row] + primal_step * ds[row] < 0:
            primal_step = -slack[row] / ds[row]
        if multiplier[row] + dual_step * dz[row] < 0:
            dual_step = -multiplier[row] / dz[row]
    return primal_step, dual_step


@compiled
def _advance(limits: Rows, factor: _Envelope, at: _Point, dual: Floats, primal: Floats, work: Any) -> None:
    """One predictor-corrector step, with further corrections while they lengthen it."""
    change, trial, products = work
    x, slack, multiplier = at
    count, mean, predicted = len(slack), 0.0, 0.0
    for row in range(count):
        products[row] = -slack[row] * multiplier[row]
        mean -= products[row] / count
    primal_step, dual_step = _newton(limits, factor, at, dual, primal, products, change)
    primal_step, dual_step = min(primal_step, 1.0), min(dual_step, 1.0)
    for row in range(count):
        predicted += (slack[row] + primal_step * change.slack[row]) * (
            multiplier[row] + dual_step * change.multiplier[row]
        )
    target = mean * min(predicted / count / mean, 1.0) ** 3
    # The predictor's second-order error is a poor guide where it could go only a little of its way.
    reached = min(primal_step, dual_step)
    for trust in (1.0, primal_step * dual_step):
        for row in range(count):
            error = change.slack[row] * change.multiplier[row]
            products[row] = target - slack[row] * multiplier[row] - trust * error
        primal_step, dual_step = _newton(limits, factor, at, dual, primal, products, trial)
        if min(primal_step, dual_step) > 0.1 * reached:
            break
    change, trial = trial, change
    for _ in range(2):
        if min(primal_step, dual_step) > 0.7:
            break
        primal_aim, dual_aim = min(1.5 * primal_step + 0.2, 1.0), min(1.5 * dual_step + 0.2, 1.0)
        for row in range(count):
            product = (slack[row] + primal_aim * change.slack[row]) * (
                multiplier[row] + dual_aim * change.multiplier[row]
            )
            products[row] += max(min(max(product, 0.1 * target), 10 * target) - product, -10 * target)
        primal_aim, dual_aim = _newton(limits, factor, at, dual, primal, products, trial)
        if min(primal_aim, 1.0) + min(dual_aim, 1.0) < 1.01 * (min(primal_step, 1.0) + min(dual_step, 1.0)):
            break
        change, trial, primal_step, dual_step = trial, change, primal_aim, dual_aim
    primal_step, dual_step = min(0.95 * primal_step, 1.0), min(0.95 * dual_step, 1.0)
    for column in range(len(x)):
        x[column] += primal_step * change.x[column]
    for row in range(count):
        slack[row] += primal_step * change.slack[row]
        multiplier[row] += dual_step * change.multiplier[row]


@compiled
def _start(cost: Floats, limits: Rows, guess: Floats, scale: Floats, stake: float) -> tuple[_Point, Floats]:
    """A point whose products are all alike, and the scale of each row."""
    count = len(limits.constants)
    at, row_scale = _point(len(cost), count), np.zeros(count)
    for column in range(len(cost)):
        at.x[column] = guess[column]
    _multiply(limits, guess, at.slack)
    for row in range(count):
        for entry in range(limits.starts[row], limits.starts[row + 1]):
            row_scale[row] += abs(limits.values[entry]) * scale[limits.columns[entry]]
        if row_scale[row] == 0:
            row_scale[row] = 1.0
        at.slack[row] = max(abs(at.slack[row] + limits.constants[row]), 0.1 * row_scale[row])
        at.multiplier[row] = _FIRST_GAP * stake / count / at.slack[row]
    return at, row_scale


@compiled
def _least_over_range(programme: Standard, x: Floats, slope: Floats) -> float:
    """The least of slope·(y − x), for any y in the variables' range."""
    least = 0.0
    for column in range(len(x)):
        least += slope[column] * ((programme.low[column] if slope[column] > 0 else programme.high[column]) - x[column])
    return least


@compiled
def _minimise(programme: Standard, tolerance: float, cutoff: float, most_iterations: int) -> _Iterate:
    cost, squares, limits, _, _, guess, scale, stake = programme
    size, count = len(cost), len(limits.constants)
    matrix = _envelope(size, limits, squares)
    residuals, ones = np.empty(len(squares.constants)), np.ones(len(squares.constants))
    _add_products(matrix, squares, ones)
    curvature = matrix.values.copy()
    at, row_scale = _start(cost, limits, guess, scale, stake)
    work = (_point(size, count), _point(size, count), np.empty(count))
    dual, pull, primal, weights = np.empty(size), np.empty(size), np.empty(count), np.empty(count)
    best = _Iterate(at.x.copy(), at.multiplier.copy(), np.inf, -np.inf, np.inf)
    bound, best_iteration = -np.inf, 0
    for iteration in range(most_iterations):
        objective = worth = 0.0
        _multiply(squares, at.x, residuals)
        for row in range(len(residuals)):
            residuals[row] += squares.constants[row]
            objective += residuals[row] ** 2 / 2
        for column in range(size):
            dual[column], pull[column] = cost[column], 0.0
            objective += cost[column] * at.x[column]
            worth += abs(cost[column] * at.x[column])
        _add_transposed(squares, residuals, dual)
        _add_transposed(limits, at.multiplier, pull)
        _multiply(limits, at.x, primal)
        priced_rows = priced_scales = infeasibility = error = 0.0
        for row in range(count):
            value = primal[row] + limits.constants[row]
            priced_rows += at.multiplier[row] * value
            priced_scales += at.multiplier[row] * row_scale[row]
            if value > 0:
                infeasibility = max(infeasibility, value / row_scale[row])
            else:
                error -= at.multiplier[row] * value
            primal[row], weights[row] = value + at.slack[row], at.multiplier[row] / at.slack[row]
        for column in range(size):
            dual[column] += pull[column]
            error += abs(dual[column]) * (scale[column] + abs(at.x[column] - guess[column]))
        # Farkas: a sum of the rows that is above 0 all over the range proves that they conflict.
        if (
            infeasibility > _ROUNDING
            and priced_rows + _least_over_range(programme, at.x, pull) > _ROUNDING * priced_scales
        ):
            return _Iterate(best.x, best.multipliers, np.inf, np.inf, np.inf)
        # The Lagrangian is convex, so its tangent bounds it from below, and it bounds the optimum.
        bound = max(bound, objective + priced_rows + _least_over_range(programme, at.x, dual))
        # An optimum that lies far beyond the scale has larger rounding errors too.
        error = max(error / (tolerance * max(worth / stake, 1.0)), infeasibility / (10 * _ROUNDING))
        if error < best.error or bound > cutoff:
            best, best_iteration = _Iterate(at.x.copy(), at.multiplier.copy(), objective, bound, error), iteration
        patience = _PATIENCE if best.error > _NEARLY / 10 else _PATIENCE_AT_THE_END
        if not error > 1 or bound > cutoff or iteration > best_iteration + patience:
            break
        for entry in range(len(curvature)):
            matrix.values[entry] = curvature[entry]
        _add_products(matrix, limits, weights)
        _factorise(matrix)
        _advance(limits, matrix, at, dual, primal, work)
    return _Iterate(best.x, best.multipliers, best.objective, bound, best.error)
