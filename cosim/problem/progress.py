"""How long work reports on itself."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Told the stage, and the share of it that is done."""


def silent(stage: str, done: float) -> None:
    """A `Progress` that shows nothing."""
