"""The exceptions that users see."""

import errno
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class CosimError(Exception):
    """Root of every error that cosim raises on purpose."""


class InputError(CosimError):
    """The input is wrong. `problems` holds one message per fault, each with its place and its fix."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n".join([f"{len(self.problems)} problems:", *(f"  - {p}" for p in self.problems)])


class Setting(NamedTuple):
    """A key of a scenario, with a likely value."""

    key: str
    value: object
    remark: str = ""


class Unsettled(InputError):
    """A file leaves something open, which these settings would settle."""

    def __init__(self, problem: str, *settings: Setting) -> None:
        super().__init__(problem)
        self.settings = settings


class ComputationError(CosimError):
    """The input is valid, but a computation on it failed."""


class FlowError(ComputationError):
    """A power flow has no solution."""


def suggest(wrong: str, allowed: Iterable[str], shown: int = 16) -> str:
    """The nearest spelling of `wrong`, and what is allowed."""
    names = list(allowed)
    folded = {name.casefold(): name for name in names}
    close = get_close_matches(wrong.casefold(), folded, n=1)
    listed = ", ".join(names[:shown]) + (f", ... ({len(names)} in all)" if len(names) > shown else "")
    return (f"Did you mean '{folded[close[0]]}'? " if close else "") + f"Allowed: {listed or 'none'}."


def some(names: Sequence[str], shown: int = 5) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more


def how_to_install(extra: str) -> str:
    return f'Install it with: pip install "bess-cosim[{extra}]" (in a checkout: pip install ".[{extra}]").'


def check_count(name: str, value: int | None) -> None:
    """Refuse an argument that is given, and is no whole number from 1."""
    if value is not None and (type(value) is not int or value < 1):
        raise InputError(f"{name} = {value}: give a whole number, 1 or more.")
