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
_PATIENCE = 40
"""Iterations without progress, after which it has stalled."""
_PATIENCE_AT_THE_END = 3
"""Likewise close to the optimum, where only rounding holds it up."""
_ACCEPTABLE_ERROR = 1000.0
"""In tolerances: accepted where rounding allows no better."""
_CLOSE_ERROR = _ACCEPTABLE_ERROR / 10
"""In tolerances: below this, the iteration is close to the optimum."""
_ROUNDING = 1e-9
"""Of a row's scale."""
_FEASIBLE = 10 * _ROUNDING
"""Of a row's scale: how far a solution may break it."""
_CANCELLED = 1e-13
"""Of a row's largest term: a sum of terms that is smaller is only their rounding error."""
_LOST_PIVOT = 1e-15
"""Of the diagonal entry: a pivot that is smaller is only its rounding error."""
_TINY = 1e-100
"""Less is taken as 0, since subnormal numbers are slow."""
_ONE = np.uint64(1)
"""A plain 1 would make an unsigned index signed, which Numba then tests for being negative."""

_FIRST_GAP = 3.0
"""In stakes. Ten times as much takes a tenth more iterations."""
_LEAST_FIRST_SLACK = 0.1
"""Of a row's scale, so that the first point is well inside."""

# The lengths of steps are in Newton steps.
_UNBLOCKED_STEP = 1e3
"""Stands for a step that no slack or multiplier limits."""
_FRACTION_TO_BOUNDARY = 0.95
"""Of the longest step, so that slacks and multipliers stay above 0."""
_LEAST_CORRECTED_SHARE = 0.1
"""Of the predictor's step. A corrector that gets less far is tried again, with less of the second-order term."""
_MOST_CENTRALITY_CORRECTORS = 2
"""Each costs one more substitution."""
_LONG_STEP = 0.7
"""A longer step is not worth a centrality corrector."""
_AIM_FACTOR = 1.5
_AIM_INCREASE = 0.2
"""A centrality corrector aims at a step of `_AIM_FACTOR` times the last one, plus this."""
_LEAST_PRODUCT = 0.1
_MOST_PRODUCT = 10.0
"""In targets: the range into which a centrality corrector moves each slack × multiplier."""
_LEAST_LENGTHENING = 1.01
"""A centrality corrector is kept if it lengthens the steps by this factor."""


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
    """Iterate until the objective is within `tolerance` of the optimum, or the bound is above `cutoff`.

    Both are in the objective's unit. Returns the best point that was met, with the status that it earns.
    """
    best = _minimise(programme, tolerance, cutoff, _MOST_ITERATIONS)
    if best.bound == np.inf:
        status = Status.INFEASIBLE
    elif best.bound > cutoff:
        status = Status.CANNOT_BEAT_CUTOFF
    elif best.error <= _ACCEPTABLE_ERROR:
        status = Status.OPTIMAL
    else:
        status = Status.STALLED
    return Answer(status, x=best.x, multipliers=best.multipliers, objective=best.objective, bound=best.bound)


@compiled
def compress(lengths: Ints, columns: Ints, values: Floats, constants: Floats) -> Rows:
    """Rows from their terms, in any order. Terms of one variable are summed, and those that cancel are dropped.

    Args:
        lengths: The number of terms in each row.
        columns: The variable of each term, row after row.
        values: The coefficient of each term.
        constants: Of each row.
    """
    starts = np.zeros(len(lengths) + 1, np.uint32)
    kept_columns = np.empty(len(values), np.uint32)
    kept_values = np.empty(len(values))
    first_term = 0
    count = 0
    for row in range(len(lengths)):
        # Sort the row's terms by insertion.
        first = count
        largest = 0.0
        for term in range(first_term, first_term + lengths[row]):
            if values[term] == 0.0:
                continue
            largest = max(largest, abs(values[term]))
            place = count
            while place > first and kept_columns[place - 1] > columns[term]:
                place -= 1
            if place > first and kept_columns[place - 1] == columns[term]:
                kept_values[place - 1] += values[term]
                continue
            for later in range(count, place, -1):
                kept_columns[later] = kept_columns[later - 1]
                kept_values[later] = kept_values[later - 1]
            kept_columns[place] = columns[term]
            kept_values[place] = values[term]
            count += 1
        first_term += lengths[row]

        # Close the gaps of those that cancelled.
        stop = count
        count = first
        for entry in range(first, stop):
            if abs(kept_values[entry]) > _CANCELLED * largest:
                kept_columns[count] = kept_columns[entry]
                kept_values[count] = kept_values[entry]
                count += 1
        starts[row + 1] = count
    return Rows(starts, kept_columns[:count], kept_values[:count], constants)


@compiled
def _multiply(rows: Rows, x: Floats, product: Floats) -> None:
    """product = rows × x, without the constants."""
    starts, columns, values, _ = rows
    for row in range(len(product)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * x[columns[entry]]
        product[row] = total


@compiled
def _add_transposed(rows: Rows, weights: Floats, total: Floats) -> None:
    """total += rows' × weights."""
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
    """Lower each variable's `first` column to the first variable of any row that has it."""
    for row in range(len(rows.constants)):
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            first[rows.columns[entry]] = min(first[rows.columns[entry]], rows.columns[rows.starts[row]])


@compiled
def _envelope(size: int, limits: Rows, squares: Rows) -> _Envelope:
    """A matrix of zeros, with room for the normal matrix of `size` variables and for its factor."""
    first = np.empty(size, np.uint64)
    origin = np.empty(size, np.uint64)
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
    """matrix += rows' × diag(weights) × rows."""
    starts, columns, values, _ = rows
    origins = matrix.origin
    entries = matrix.values
    for row in range(len(weights)):
        start = np.uint64(starts[row])
        for entry in range(start, np.uint64(starts[row + 1])):
            origin = origins[columns[entry]]
            weighted = weights[row] * values[entry]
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
        inverse[i] = 1.0 / pivot if pivot > _LOST_PIVOT * diagonal else 0.0


@vectorised
def _substitute(factor: _Envelope, vector: Floats) -> None:
    """Overwrite `vector` with the solution of L D L' x = vector."""
    first, origin, values, inverse = factor
    size = len(first)
    for i in range(np.uint64(size)):
        total = vector[i] - _dot(values, origin[i] + first[i], vector, first[i], i - first[i])
        vector[i] = total if abs(total) > _TINY else 0.0
    for i in range(np.uint64(size)):
        vector[i] *= inverse[i]
    for back in range(size):
        row = np.uint64(size - 1 - back)
        known = vector[row]
        start = origin[row]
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


class _Residuals(NamedTuple):
    """How far a point is from solving the equations of an optimum."""

    dual: Floats
    """By variable: r_d = cost + R'(R x + r) + G' z."""
    primal: Floats
    """By row: r_p = G x + g + s."""


class _Workspace(NamedTuple):
    """Arrays that every iteration fills anew."""

    change: _Point
    trial: _Point
    products: Floats
    """By row: c, the change that is wanted in slack × multiplier."""


@compiled
def _newton(
    limits: Rows, factor: _Envelope, point: _Point, residuals: _Residuals, products: Floats, change: _Point
) -> tuple[float, float]:
    """Fill `change` so that it clears both residuals and changes each slack × multiplier by `products`.

    Returns the longest primal and dual steps along it that keep slacks and multipliers from going negative.
    """
    dx, ds, dz = change
    _, slack, multiplier = point
    dual, primal = residuals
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

    primal_step = _UNBLOCKED_STEP
    dual_step = _UNBLOCKED_STEP
    for row in range(len(ds)):
        if slack[row] + primal_step * ds[row] < 0:
            primal_step = -slack[row] / ds[row]
        if multiplier[row] + dual_step * dz[row] < 0:
            dual_step = -multiplier[row] / dz[row]
    return primal_step, dual_step


@compiled
def _predict(
    limits: Rows, factor: _Envelope, point: _Point, residuals: _Residuals, work: _Workspace
) -> tuple[float, float, float]:
    """Fill `work.change` with Mehrotra's predictor, which aims at products of 0.

    Returns its primal and dual steps, and the target for the products: their mean, times the cube of the share of it
    that those steps would leave.
    """
    change, _, products = work
    _, slack, multiplier = point
    count = len(slack)
    mean = 0.0
    for row in range(count):
        products[row] = -slack[row] * multiplier[row]
        mean -= products[row] / count
    primal_step, dual_step = _newton(limits, factor, point, residuals, products, change)
    primal_step = min(primal_step, 1.0)
    dual_step = min(dual_step, 1.0)

    predicted_gap = 0.0
    for row in range(count):
        next_slack = slack[row] + primal_step * change.slack[row]
        next_multiplier = multiplier[row] + dual_step * change.multiplier[row]
        predicted_gap += next_slack * next_multiplier
    target = mean * min(predicted_gap / count / mean, 1.0) ** 3
    return primal_step, dual_step, target


@compiled
def _recentre(
    point: _Point, change: _Point, primal_step: float, dual_step: float, target: float, products: Floats
) -> None:
    """Add Gondzio's corrector to `products`: it brings those near `target` that longer steps would leave far off."""
    _, slack, multiplier = point
    primal_aim = min(_AIM_FACTOR * primal_step + _AIM_INCREASE, 1.0)
    dual_aim = min(_AIM_FACTOR * dual_step + _AIM_INCREASE, 1.0)
    least = _LEAST_PRODUCT * target
    most = _MOST_PRODUCT * target
    for row in range(len(slack)):
        next_slack = slack[row] + primal_aim * change.slack[row]
        next_multiplier = multiplier[row] + dual_aim * change.multiplier[row]
        product = next_slack * next_multiplier
        wanted = min(max(product, least), most)
        products[row] += max(wanted - product, -most)


@compiled
def _advance(limits: Rows, factor: _Envelope, point: _Point, residuals: _Residuals, work: _Workspace) -> None:
    """Move `point` by one predictor-corrector step, with further corrections while they lengthen it."""
    change, trial, products = work
    x, slack, multiplier = point
    primal_step, dual_step, target = _predict(limits, factor, point, residuals, work)

    # The predictor's second-order error is a poor guide where it could go only a little of its way.
    predictor_step = min(primal_step, dual_step)
    for trust in (1.0, primal_step * dual_step):
        for row in range(len(slack)):
            second_order = change.slack[row] * change.multiplier[row]
            products[row] = target - slack[row] * multiplier[row] - trust * second_order
        primal_step, dual_step = _newton(limits, factor, point, residuals, products, trial)
        if min(primal_step, dual_step) > _LEAST_CORRECTED_SHARE * predictor_step:
            break
    change, trial = trial, change

    for _ in range(_MOST_CENTRALITY_CORRECTORS):
        if min(primal_step, dual_step) > _LONG_STEP:
            break
        _recentre(point, change, primal_step, dual_step, target, products)
        trial_primal_step, trial_dual_step = _newton(limits, factor, point, residuals, products, trial)
        length = min(primal_step, 1.0) + min(dual_step, 1.0)
        trial_length = min(trial_primal_step, 1.0) + min(trial_dual_step, 1.0)
        if trial_length < _LEAST_LENGTHENING * length:
            break
        change, trial = trial, change
        primal_step = trial_primal_step
        dual_step = trial_dual_step

    primal_step = min(_FRACTION_TO_BOUNDARY * primal_step, 1.0)
    dual_step = min(_FRACTION_TO_BOUNDARY * dual_step, 1.0)
    for column in range(len(x)):
        x[column] += primal_step * change.x[column]
    for row in range(len(slack)):
        slack[row] += primal_step * change.slack[row]
        multiplier[row] += dual_step * change.multiplier[row]


@compiled
def _start(programme: Standard) -> tuple[_Point, Floats]:
    """A point at the guess whose products are all alike, and the scale of each row."""
    limits = programme.limits
    count = len(limits.constants)
    point = _point(len(programme.cost), count)
    row_scale = np.zeros(count)
    for column in range(len(programme.cost)):
        point.x[column] = programme.guess[column]
    _multiply(limits, programme.guess, point.slack)
    for row in range(count):
        for entry in range(limits.starts[row], limits.starts[row + 1]):
            row_scale[row] += abs(limits.values[entry]) * programme.scale[limits.columns[entry]]
        if row_scale[row] == 0:
            row_scale[row] = 1.0
        point.slack[row] = max(abs(point.slack[row] + limits.constants[row]), _LEAST_FIRST_SLACK * row_scale[row])
        point.multiplier[row] = _FIRST_GAP * programme.stake / count / point.slack[row]
    return point, row_scale


@compiled
def _least_over_range(programme: Standard, x: Floats, slope: Floats) -> float:
    """The least of slope·(y − x), for any y in the variables' range."""
    least = 0.0
    for column in range(len(x)):
        end = programme.low[column] if slope[column] > 0 else programme.high[column]
        least += slope[column] * (end - x[column])
    return least


@compiled
def _objective(programme: Standard, x: Floats, roots: Floats, gradient: Floats) -> tuple[float, float]:
    """The objective at `x`, and the summed size of its linear terms. Fills `roots` with R x + r, and `gradient`."""
    cost = programme.cost
    squares = programme.squares
    objective = 0.0
    magnitude = 0.0
    _multiply(squares, x, roots)
    for row in range(len(roots)):
        roots[row] += squares.constants[row]
        objective += roots[row] ** 2 / 2
    for column in range(len(x)):
        gradient[column] = cost[column]
        objective += cost[column] * x[column]
        magnitude += abs(cost[column] * x[column])
    _add_transposed(squares, roots, gradient)
    return objective, magnitude


class _RowTotals(NamedTuple):
    """The rows G x + g at a point, summed up."""

    priced: float
    """z·(G x + g), which the Lagrangian adds to the objective."""
    priced_scales: float
    """z·(the rows' scales), against which rounding errors in that sum are judged."""
    infeasibility: float
    """How far the worst row is broken, as a share of its scale."""
    complementarity: float
    """Multiplier × room, over the rows that hold."""


@compiled
def _measure_rows(limits: Rows, point: _Point, row_scale: Floats, primal: Floats, weights: Floats) -> _RowTotals:
    """Fill `primal` with the primal residual, and `weights` with z / s."""
    x, slack, multiplier = point
    priced = 0.0
    priced_scales = 0.0
    infeasibility = 0.0
    complementarity = 0.0
    _multiply(limits, x, primal)
    for row in range(len(primal)):
        value = primal[row] + limits.constants[row]
        priced += multiplier[row] * value
        priced_scales += multiplier[row] * row_scale[row]
        if value > 0:
            infeasibility = max(infeasibility, value / row_scale[row])
        else:
            complementarity -= multiplier[row] * value
        primal[row] = value + slack[row]
        weights[row] = multiplier[row] / slack[row]
    return _RowTotals(priced, priced_scales, infeasibility, complementarity)


@compiled
def _minimise(programme: Standard, tolerance: float, cutoff: float, most_iterations: int) -> _Iterate:
    cost, squares, limits, _, _, guess, scale, stake = programme
    size = len(cost)
    count = len(limits.constants)
    matrix = _envelope(size, limits, squares)
    _add_products(matrix, squares, np.ones(len(squares.constants)))
    hessian = matrix.values.copy()

    point, row_scale = _start(programme)
    work = _Workspace(_point(size, count), _point(size, count), np.empty(count))
    residuals = _Residuals(np.empty(size), np.empty(count))
    dual, primal = residuals
    roots = np.empty(len(squares.constants))
    row_gradient = np.empty(size)  # G' z
    weights = np.empty(count)

    best = _Iterate(point.x.copy(), point.multiplier.copy(), np.inf, -np.inf, np.inf)
    best_iteration = 0
    bound = -np.inf
    for iteration in range(most_iterations):
        objective, magnitude = _objective(programme, point.x, roots, dual)
        rows = _measure_rows(limits, point, row_scale, primal, weights)
        for column in range(size):
            row_gradient[column] = 0.0
        _add_transposed(limits, point.multiplier, row_gradient)
        gap = rows.complementarity
        for column in range(size):
            dual[column] += row_gradient[column]
            gap += abs(dual[column]) * (scale[column] + abs(point.x[column] - guess[column]))

        # Farkas: a sum of the rows that is above 0 all over the range proves that they conflict.
        if rows.infeasibility > _ROUNDING:
            least_sum = rows.priced + _least_over_range(programme, point.x, row_gradient)
            if least_sum > _ROUNDING * rows.priced_scales:
                return _Iterate(best.x, best.multipliers, np.inf, np.inf, np.inf)
        # The Lagrangian is convex, so its tangent bounds it from below, and it bounds the optimum.
        bound = max(bound, objective + rows.priced + _least_over_range(programme, point.x, dual))
        # An optimum that lies far beyond the scale has larger rounding errors too.
        allowed_gap = tolerance * max(magnitude / stake, 1.0)
        error = max(gap / allowed_gap, rows.infeasibility / _FEASIBLE)

        if error < best.error or bound > cutoff:
            best = _Iterate(point.x.copy(), point.multiplier.copy(), objective, bound, error)
            best_iteration = iteration
        patience = _PATIENCE if best.error > _CLOSE_ERROR else _PATIENCE_AT_THE_END
        # "Not above 1" also ends it if the error is NaN.
        if not error > 1 or bound > cutoff or iteration > best_iteration + patience:
            break

        for entry in range(len(hessian)):
            matrix.values[entry] = hessian[entry]
        _add_products(matrix, limits, weights)
        _factorise(matrix)
        _advance(limits, matrix, point, residuals, work)
    return _Iterate(best.x, best.multipliers, best.objective, bound, best.error)
