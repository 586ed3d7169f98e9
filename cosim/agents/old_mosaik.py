"""Mend a fault of mosaik 3.6, the last release for Python 3.11.

It overlooks a simulator that is in the middle of a step, such as one in another process. Those that it would wake then
run ahead, and the world fails with "cannot progress backwards". mosaik 3.7 counts that step, and so does this.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from mosaik import scheduler


@contextmanager
def counting_steps_under_way() -> Iterator[None]:
    if not version("mosaik").startswith("3.6."):
        yield
        return
    original = scheduler.advance_progress

    def advance_progress(simulator: Any, world: Any) -> None:
        stepping = [other for other in simulator.triggering_ancestors if other.current_step]
        for other in stepping:
            other.next_steps.insert(0, other.current_step)
        try:
            original(simulator, world)
        finally:
            for other in stepping:
                other.next_steps.pop(0)

    scheduler.advance_progress = advance_progress
    try:
        yield
    finally:
        scheduler.advance_progress = original
