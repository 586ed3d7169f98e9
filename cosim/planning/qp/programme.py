"""A programme that is written with arrays of expressions, and solved by whichever solver suits it."""

import logging
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.planning.qp.expressions import Affine
from cosim.planning.qp.fallback import solve_with_clarabel
from cosim.planning.qp.interior_point import compress, solve_by_interior_point
from cosim.planning.qp.mixed_integer import Branching, solve_with_highs
from cosim.planning.qp.standard import Answer, Rows, SolverError, Standard, Status
from cosim_adapters.arrays import Bools, Floats, Ints

_log = logging.getLogger(__name__)
_FEASIBLE = 1e-5
"""A row without variables may be broken by this much."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The values and multipliers at a programme's optimum, if it `exists`."""

    status: Status
    values: Floats
    multipliers: Floats
    """For each row, what loosening it by 1 would save."""
    objective: float
    bound: float
    """No solution has a lower objective, even without the rows' margins."""

    @property
    def exists(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.FEASIBLE)

    def __call__(self, expression: Affine) -> Floats:
        """The expression's values in this solution."""
        return (self.values[expression.variables] * expression.coefficients).sum(axis=1) + expression.constant


class _Variables(NamedTuple):
    """Some variables, with an entry for each."""

    order: Floats
    low: Floats
    high: Floats
    guess: Floats
    scale: Floats
    whole: Bools


class Programme:
    """Collects variables, constraints and costs, and solves them."""

    def __init__(self) -> None:
        self._variables: list[_Variables] = []
        self._costs: list[Affine] = []
        self._squares: list[Affine] = [Affine.of([])]
        self._rows: list[Affine] = [Affine.of([])]
        self._margins: list[tuple[slice, Affine]] = []
        self._variable_count = self._row_count = 0

    def variables(
        self, steps: Any, within: tuple[Any, Any], scale: Any, guess: Any = 0.0, whole: bool = False
    ) -> Affine:
        """Add some variables, and return them as expressions. Numbers broadcast against `steps`.

        Args:
            steps: For each variable, its own step, or the last of those that it serves.
            within: Their lowest and highest values. This is no constraint: the rows and costs must keep an optimum
                in that range, since the bound holds over it.
            scale: How far from `guess` the optimum is likely to lie.
            guess: Where the solver starts.
            whole: Whether `solve_whole` makes them whole numbers.
        """
        steps = np.atleast_1d(steps).astype(float)
        # Within a step, the variables that were added last come first, which keeps the envelope narrow.
        order = steps + 1 / (2 + len(self._variables))
        low, high = within
        added = _Variables(
            order=order,
            low=np.full(len(steps), low, dtype=float),
            high=np.full(len(steps), high, dtype=float),
            guess=np.full(len(steps), guess, dtype=float),
            scale=np.full(len(steps), scale, dtype=float),
            whole=np.full(len(steps), whole),
        )
        self._variables.append(added)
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

    def solve(self, stake: float, tolerance: float, cutoff: float = np.inf) -> Solution:
        """The optimum to within `tolerance`, unless the rows conflict or the bound rises above `cutoff`.

        `stake` is about how far the objective can vary. Raises a `SolverError` if no solver gets that far.
        """
        standard, position, _ = self.standard(stake)
        if standard is None:
            return _CONFLICT
        answer = solve_by_interior_point(standard, tolerance, cutoff - self._constant)
        if answer.status is Status.STALLED:
            _log.info("Our solver stalled on a programme of %d variables, which goes to Clarabel", len(position))
            answer = solve_with_clarabel(standard)
        if answer.status is Status.STALLED:
            raise SolverError(
                f"Neither cosim's solver nor Clarabel could solve a programme of {len(position):,} variables. "
                "Look for prices, weights or bounds in [plan] that are many powers of ten from the others."
            )
        solution = self._solution(answer, position)
        if solution.status is Status.INFEASIBLE:
            return solution
        spared = sum(float((answer.multipliers[rows] * solution(margin)).sum()) for rows, margin in self._margins)
        return replace(solution, bound=solution.bound - spared)

    def solve_whole(self, stake: float, branching: Branching) -> Solution:
        """The best solution met in which the whole variables are so. Squares are left out."""
        standard, position, whole = self.standard(stake)
        if standard is None:
            return _CONFLICT
        branching = branching._replace(reference=branching.reference - self._constant)
        return self._solution(solve_with_highs(standard, whole, branching), position)

    @property
    def _constant(self) -> float:
        return sum(float(part.constant.sum()) for part in self._costs)

    def _solution(self, answer: Answer, position: Ints) -> Solution:
        return Solution(
            status=answer.status,
            values=answer.x[position],
            multipliers=answer.multipliers,
            objective=answer.objective + self._constant,
            bound=answer.bound + self._constant,
        )

    def standard(self, stake: float) -> tuple[Standard | None, Ints, Bools]:
        """With the variables in the order of their steps, each one's position there, and which of those are whole.

        There is no programme if a row without variables is broken.
        """
        if not self._variable_count:
            self.variables(0, (0.0, 0.0), 1.0)
        columns = _Variables._make(map(np.concatenate, zip(*self._variables, strict=True)))
        order = np.argsort(columns.order, kind="stable")
        count = self._variable_count
        position = np.empty(count, np.int64)
        position[order] = np.arange(count)
        columns = _Variables._make(column[order] for column in columns)
        cost = np.zeros(count)
        for part in self._costs:
            cost += np.bincount(position[part.variables.ravel()], part.coefficients.ravel(), count)
        rows = _compressed(self._rows, position)
        # A row without variables is only checked, since the method needs room within each.
        settled = rows.starts[1:] == rows.starts[:-1]
        if (rows.constants[settled] > _FEASIBLE).any():
            return None, position, columns.whole
        rows.constants[settled] = -1.0
        standard = Standard(
            cost=cost,
            squares=_compressed(self._squares, position),
            limits=rows,
            low=columns.low,
            high=columns.high,
            guess=columns.guess,
            scale=columns.scale,
            stake=float(stake),
        )
        return standard, position, columns.whole


_CONFLICT = Solution(Status.INFEASIBLE, values=np.zeros(0), multipliers=np.zeros(0), objective=np.inf, bound=np.inf)


def _compressed(expressions: list[Affine], position: Ints) -> Rows:
    return compress(
        lengths=np.concatenate([np.full(len(part), part.variables.shape[1]) for part in expressions]),
        columns=position[np.concatenate([part.variables.ravel() for part in expressions])],
        values=np.concatenate([part.coefficients.ravel() for part in expressions]),
        constants=np.concatenate([part.constant for part in expressions]),
    )
