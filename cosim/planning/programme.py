"""A convex quadratic programme, written with arrays of affine expressions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.planning.interior_point import Rows, compress, minimise
from cosim_adapters.arrays import Bools, Floats, Ints

_FEASIBLE = 1e-5


@dataclass(frozen=True, eq=False, slots=True)
class Affine:
    """A vector of expressions, each a constant plus some terms. A vector of one broadcasts, as a number does."""

    variables: Ints
    """[expression, term]."""
    coefficients: Floats
    """[expression, term]."""
    constant: Floats

    __array_ufunc__ = None  # so that an array times an expression comes to __rmul__

    @classmethod
    def of(cls, value: Any) -> "Affine":
        """A number or an array as an expression without terms."""
        if isinstance(value, Affine):
            return value
        constant = np.atleast_1d(np.asarray(value, dtype=float))
        return cls(np.empty((len(constant), 0), np.int64), np.empty((len(constant), 0)), constant)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, index: Any) -> "Affine":
        return Affine(self.variables[index], self.coefficients[index], self.constant[index])

    def __add__(self, other: Any) -> "Affine":
        other = Affine.of(other)
        constant, split = self.constant + other.constant, self.variables.shape[1]
        shape = (len(constant), split + other.variables.shape[1])
        variables, coefficients = np.empty(shape, np.int64), np.empty(shape)
        variables[:, :split], variables[:, split:] = self.variables, other.variables
        coefficients[:, :split], coefficients[:, split:] = self.coefficients, other.coefficients
        return Affine(variables, coefficients, constant)

    def __mul__(self, factor: Any) -> "Affine":
        coefficients = self.coefficients * np.asarray(factor)[..., None]
        variables = self.variables if len(coefficients) == len(self) else self.variables.repeat(len(coefficients), 0)
        return Affine(variables, coefficients, self.constant * factor)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -other

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


def where(condition: Bools, chosen: Affine, other: Affine) -> Affine:
    """`chosen` where `condition` holds, and `other` elsewhere."""
    if not condition.any() and len(other) == len(condition):
        return other
    shape = (len(condition), max(chosen.variables.shape[1], other.variables.shape[1]))
    variables, coefficients = np.zeros(shape, np.int64), np.zeros(shape)
    for part, rows in ((chosen, condition[:, None]), (other, ~condition[:, None])):
        np.copyto(variables[:, : part.variables.shape[1]], part.variables, where=rows)
        np.copyto(coefficients[:, : part.variables.shape[1]], part.coefficients, where=rows)
    return Affine(variables, coefficients, np.where(condition, chosen.constant, other.constant))


def weighted_sum(weights: Floats, expressions: list[Affine]) -> Affine:
    """Σ weights[:, k] × expressions[k], in one go."""
    parts = [expression * weight for expression, weight in zip(expressions, weights.T, strict=True)]
    return Affine(
        np.hstack([part.variables for part in parts]),
        np.hstack([part.coefficients for part in parts]),
        np.sum([part.constant for part in parts], axis=0),
    )


@dataclass(frozen=True, eq=False)
class Solution:
    """The values and multipliers at a programme's optimum."""

    values: Floats
    multipliers: Floats
    """For each row, what loosening it by 1 would save."""
    objective: float
    bound: float
    """No solution has a lower objective, even without the rows' margins."""

    def __call__(self, expression: Affine) -> Floats:
        return (self.values[expression.variables] * expression.coefficients).sum(axis=1) + expression.constant


class Programme:
    """Collects variables, constraints and costs, and solves them."""

    def __init__(self) -> None:
        self._steps: list[Floats] = []
        self._guesses: list[Floats] = []
        self._scales: list[Floats] = []
        self._costs: list[Affine] = []
        self._squares: list[Affine] = [Affine.of([])]
        self._rows: list[Affine] = []
        self._margins: list[tuple[slice, Affine]] = []
        self._variable_count = self._row_count = 0

    def variables(self, steps: Any, scale: Any, guess: Any = 0.0) -> Affine:
        """One free variable for each of `steps`, which is its own step, or the last of those that it serves.

        Its optimum should lie within `scale` of `guess`.
        """
        steps = np.atleast_1d(steps).astype(float)
        # Within a step, the variables that were added last come first, which keeps the envelope narrow.
        self._steps.append(steps + 1 / (2 + len(self._steps)))
        self._scales.append(np.full(len(steps), scale, dtype=float))
        self._guesses.append(np.full(len(steps), guess, dtype=float))
        indices = self._variable_count + np.arange(len(steps))[:, None]
        self._variable_count += len(steps)
        return Affine(indices, np.ones(indices.shape), np.zeros(len(steps)))

    def at_most(self, smaller: Any, larger: Any, margin: Any = None) -> slice:
        """Require `smaller` ≤ `larger`, with `margin` to spare. Returns the rows' place among the multipliers."""
        excess = Affine.of(smaller) - larger
        rows = slice(self._row_count, self._row_count + len(excess))
        if margin is not None:
            excess += margin
            self._margins.append((rows, Affine.of(margin)))
        self._rows.append(excess)
        self._row_count = rows.stop
        return rows

    def pay(self, price: Any, quantity: Any) -> None:
        """Add Σ price × quantity to the objective."""
        self._costs.append(Affine.of(quantity) * price)

    def pay_squares(self, roots: Affine) -> None:
        """Add ½ Σ roots² to the objective."""
        self._squares.append(roots)

    def solve(self, stake: float, tolerance: float, cutoff: float = np.inf) -> Solution | None:
        """The optimum to within `tolerance`, or None if the rows conflict.

        `stake` is about how far the objective can vary. Once the bound is above `cutoff`, the solution is left
        unfinished.
        """
        count = max(self._variable_count, 1)
        order = np.argsort(np.concatenate([*self._steps, np.zeros(count - self._variable_count)]), kind="stable")
        position = np.empty(count, np.int64)
        position[order] = np.arange(count)
        cost = np.zeros(count)
        for part in self._costs:
            cost += np.bincount(position[part.variables.ravel()], part.coefficients.ravel(), count)
        constant = sum(float(part.constant.sum()) for part in self._costs)
        rows = _compressed(self._rows, position)
        # A row without variables is only checked, since the method needs room within each.
        settled = rows.starts[1:] == rows.starts[:-1]
        if (rows.constants[settled] > _FEASIBLE).any():
            return None
        rows.constants[settled] = -1.0
        guess, scale = (np.concatenate([*parts, [1.0]])[order] for parts in (self._guesses, self._scales))
        squares = _compressed(self._squares, position)
        # Where the rows conflict, the bound grows without end.
        conflict = float(cost @ guess) + 1e4 * stake
        found = minimise(cost, squares, rows, guess, scale, stake, tolerance, min(cutoff - constant, conflict))
        if found.bound + constant <= cutoff and (found.infeasibility > _FEASIBLE or found.bound > conflict):
            return None
        solution = Solution(found.x[position], found.multipliers, found.objective + constant, found.bound + constant)
        spared = sum(float((found.multipliers[at] * solution(margin)).sum()) for at, margin in self._margins)
        return Solution(solution.values, solution.multipliers, solution.objective, solution.bound - spared)


def _compressed(expressions: list[Affine], position: Ints) -> Rows:
    return compress(
        np.concatenate([np.full(len(part), part.variables.shape[1]) for part in expressions]),
        position[np.concatenate([part.variables.ravel() for part in expressions])],
        np.concatenate([part.coefficients.ravel() for part in expressions]),
        np.concatenate([part.constant for part in expressions]),
    )
