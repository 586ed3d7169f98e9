"""Numba decorators that keep a function's type.

Numba has no public way to turn off reference counting. Its private `_nrt` option is used where it exists. Without it,
the same code is compiled and gives the same results, more slowly.
"""

import logging
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

import numba

from cosim.notices import notice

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


@cache
def _has_spare_folder() -> bool:
    """Keep compiled code in a temporary folder of the user's own, where neither cosim's nor the home can be written."""
    folder = Path(tempfile.gettempdir(), f"cosim-compiled-{getattr(os, 'getuid', str)()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return False
    # Numba runs what it finds there, so nobody else may be able to put it there.
    is_private = os.name != "posix" or (status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700)
    if is_private:
        numba.config.CACHE_DIR = str(folder)
    return is_private


@cache
def _say_why_it_is_slow() -> None:
    notice(
        "cosim finds no folder in which to keep its compiled code, so every run compiles it anew, for about 20 "
        "seconds. Set NUMBA_CACHE_DIR to a folder that can be written."
    )


def _cached(function: F, **options: object) -> F:
    compile_with = partial(numba.njit, function, nogil=True, error_model="numpy", **options)
    with suppress(RuntimeError):  # no folder can be written to
        return compile_with(cache=True)
    if _has_spare_folder():
        with suppress(RuntimeError):
            return compile_with(cache=True)
    _say_why_it_is_slow()
    return compile_with()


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
