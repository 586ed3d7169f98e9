"""Numba decorators that keep a function's type.

Numba has no public way to turn off reference counting. Its private `_nrt` option is used where it exists. Without it,
the same code is compiled and gives the same results, more slowly.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import numba

F = TypeVar("F", bound=Callable[..., object])

_log = logging.getLogger(__name__)


@cache
def _has_nrt_option() -> bool:
    """Numba refuses an unknown option only when it compiles, which is too late. So look among those that it knows."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        is_known = False
    else:
        is_known = hasattr(CPUTargetOptions, "_nrt")
    if not is_known:
        _log.warning("Numba %s cannot turn off reference counting, so searches will be slower.", numba.__version__)
    return is_known


def _reference_counting(enabled: bool) -> dict[str, bool]:
    """The option for it. A function that does not state it takes that of its first caller."""
    return {"_nrt": enabled} if _has_nrt_option() else {}


def _cached(function: F, **options: object) -> F:
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
    except RuntimeError as error:  # no folder can be written to
        _log.debug("%s is compiled anew in each process: %s", function.__name__, error)
        return numba.njit(function, nogil=True, error_model="numpy", **options)


def compiled(function: F) -> F:
    """Compile on first use, and keep the result on disk where there is anywhere to keep it."""
    return _cached(function, **_reference_counting(True))


def inner_loop(function: F) -> F:
    """Like `compiled`, for a function that makes no array. It counts no references to those that it is given.

    Numba may else count one for each array of a tuple at each call, which can take ten times as long as the arithmetic.
    """
    return _cached(function, **_reference_counting(False))


def vectorised(function: F) -> F:
    """An `inner_loop` whose sums may be taken in any order, which lets the processor add several terms at once."""
    return _cached(function, fastmath={"reassoc", "contract"}, **_reference_counting(False))


def inlined(function: F) -> F:
    """An `inner_loop` that is compiled into its callers."""
    return numba.njit(function, forceinline=True, error_model="numpy", **_reference_counting(False))
