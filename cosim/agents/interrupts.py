"""Stop a run on Ctrl-C or SIGTERM, in a way that leaves its steps so far."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
"""The second is Windows's, for Ctrl-Break."""
_Handler = Callable[[int, FrameType | None], Any]


class Terminated(KeyboardInterrupt):
    """SIGTERM, as a cluster's scheduler or a container sends it."""


@contextmanager
def _handling(replacements: dict[int, _Handler]) -> Iterator[None]:
    previous = {}
    if threading.current_thread() is threading.main_thread():  # no other may set a handler
        previous = {number: signal.signal(number, handler) for number, handler in replacements.items()}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def interrupting_on_sigterm() -> Iterator[None]:
    """Let SIGTERM raise `Terminated`, unless the program has a handler of its own."""

    def terminate(number: int, frame: FrameType | None) -> None:
        raise Terminated

    with _handling({number: terminate for number in _TERMINATING if signal.getsignal(number) is signal.SIG_DFL}):
        yield


@contextmanager
def deferring_interrupts(defer: Callable[[KeyboardInterrupt, FrameType | None], bool]) -> Iterator[None]:
    """Offer each interrupt to `defer`, with the frame that it arose in. It is raised only if that returns False."""
    installed = {number: signal.getsignal(number) for number in (signal.SIGINT, *_TERMINATING)}
    handlers = {number: handler for number, handler in installed.items() if callable(handler)}

    def offer(number: int, frame: FrameType | None) -> None:
        try:
            handlers[number](number, frame)
        except KeyboardInterrupt as interrupt:
            if not defer(interrupt, frame):
                raise

    with _handling(dict.fromkeys(handlers, offer)):
        yield
