"""Arrays of affine expressions in a programme's variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim_adapters.arrays import Bools, Floats, Ints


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
        constant = self.constant + other.constant
        own_terms = self.variables.shape[1]
        shape = (len(constant), own_terms + other.variables.shape[1])
        variables = np.empty(shape, np.int64)
        variables[:, :own_terms] = self.variables
        variables[:, own_terms:] = other.variables
        coefficients = np.empty(shape)
        coefficients[:, :own_terms] = self.coefficients
        coefficients[:, own_terms:] = other.coefficients
        return Affine(variables, coefficients, constant)

    def __mul__(self, factor: Any) -> "Affine":
        coefficients = self.coefficients * np.asarray(factor)[..., None]
        variables = self.variables
        if len(coefficients) != len(self):  # one expression, and many factors
            variables = variables.repeat(len(coefficients), axis=0)
        return Affine(variables, coefficients, self.constant * factor)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -other

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def merged(self) -> "Affine":
        """The same, with terms summed that have the same variable in every expression. All that uses it is quicker."""
        kept: list[int] = []
        coefficients = self.coefficients.copy()
        for term in range(self.variables.shape[1]):
            is_used = coefficients[:, term] != 0
            for other in kept:
                if np.array_equal(self.variables[is_used, term], self.variables[is_used, other]):
                    coefficients[:, other] += coefficients[:, term]
                    break
            else:
                kept.append(term)
        return Affine(self.variables[:, kept], coefficients[:, kept], self.constant)


def where(condition: Bools, chosen: Affine, other: Affine) -> Affine:
    """`chosen` where `condition` holds, and `other` elsewhere."""
    if not condition.any() and len(other) == len(condition):
        return other
    shape = (len(condition), max(chosen.variables.shape[1], other.variables.shape[1]))
    variables = np.zeros(shape, np.int64)
    coefficients = np.zeros(shape)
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
