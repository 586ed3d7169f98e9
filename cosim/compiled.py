"""Numba decorators that keep a function's type."""

from collections.abc import Callable
from typing import TypeVar

import numba

F = TypeVar("F", bound=Callable[..., object])


def _cached(function: F, **options: object) -> F:
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy", **options)


def compiled(function: F) -> F:
    """Compile on first use, and keep the result on disk where there is anywhere to keep it."""
    return _cached(function, _nrt=True)


def inner_loop(function: F) -> F:
    """Like `compiled`, for a function that makes no array. It counts no references to those that it is given.

    Numba may else count one for each array of a tuple at each call, which can take ten times as long as the arithmetic.
    """
    return _cached(function, _nrt=False)


def vectorised(function: F) -> F:
    """An `inner_loop` whose sums may be taken in any order, which lets the processor add several terms at once."""
    return _cached(function, _nrt=False, fastmath={"reassoc", "contract"})


def inlined(function: F) -> F:
    """An `inner_loop` that is compiled into its callers."""
    return numba.njit(function, forceinline=True, error_model="numpy", _nrt=False)
