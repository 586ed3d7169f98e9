"""One-point load shapes, which stand in for a feeder's own while we step it through time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.opendss.bulk import Batch, share_point
from cosim_adapters.opendss.script import Command, Script, quoted
from cosim_adapters.results import Demand

_DEFINITION = re.compile(r"""new\s+(?:object=)?(["']?)loadshape\.([^\s"']+)\1(?:\s|$)""")
_CONTINUATION = re.compile(r"(?:~|m|more)(?:\s|$)|[^\s.=]+=")
_NEEDS_NO_POINTS = re.compile(r"""(?:(?:new|edit)\s+(?:object=)?)?["']?(?:load|generator|pvsystem|line)\.|setbusxy\s""")
"""Lines and coordinates take no shape, and we replace those of the others."""
_COPY = re.compile(r"\sl(?:i|ik|ike)?=(\S+)")
_WORD = re.compile(r"""[^\s,="'()\[\]{}]+""")


class Peak(NamedTuple):
    """All that a shape does at compile time: one in kW and kvar gives its peak to the devices that take it."""

    p: float
    q: float
    actual: bool


def read_peaks(dss: Any) -> dict[str, Peak]:
    """Those of all load shapes, less the loads' CVR curves, which OpenDSS reads at each step."""
    shapes = Batch(dss, "loadshape")
    curves = set(Batch(dss, "load").references("cvrcurve"))
    columns = zip(
        shapes.names, shapes.numbers("pmax"), shapes.numbers("qmax"), shapes.integers("useactual"), strict=True
    )
    return {name: Peak(p, q, bool(actual)) for name, p, q, actual in columns if name not in curves and isfinite(p + q)}


@dataclass(frozen=True, eq=False)
class Replay:
    """Makes the script for our own time steps, once."""

    whole: Script
    peaks: dict[str, Peak]

    @cached_property
    def script(self) -> Script:
        """The script with each load shape cut to its peak, unless anything but a load or a generator may use it."""
        commands = list(_with_defined_shapes(self.whole))
        texts = [command.text.lower() for command, shape in commands if shape is None]
        if any(text.startswith("batchedit") and "loadshape." in text for text in texts):
            return self.whole
        mentioned = _mentioned(commands)
        cut = {name for name in self.peaks if not mentioned.issuperset(_WORD.findall(name))}  # as in "res(1)"
        kept = []
        for command, shape in commands:
            if shape is None or shape not in cut:
                kept.append(command)
            elif command.text.startswith("new"):
                peak = self.peaks[shape]
                points = f"npts=1 interval=1 mult=({peak.p!r}) qmult=({peak.q!r}) useactual={peak.actual}"
                kept.append(command._replace(text=f"new {quoted(f'loadshape.{shape}')} {points}"))
        return replace(self.whole, commands=tuple(kept))


def _with_defined_shapes(script: Script) -> Iterator[tuple[Command, str | None]]:
    """Each command, with the load shape of whose definition it is a part."""
    shape = None
    for command in script.commands:
        text = command.text.lower()
        if not _CONTINUATION.match(text):
            definition = _DEFINITION.match(text)
            shape = definition[2] if definition else None
        yield command, shape


def _mentioned(commands: list[tuple[Command, str | None]]) -> set[str]:
    """Every word that may name a shape whose points are needed. Too many do no harm."""
    words: set[str] = set()
    defined: set[str] = set()
    needs_points = True
    for command, shape in commands:
        text = command.text.lower()
        if shape is not None:
            words.update(_WORD.findall(" ".join(_COPY.findall(text))))
            if text.startswith("new"):
                if shape in defined:  # a second definition amends the first
                    words.update(_WORD.findall(shape))
                defined.add(shape)
            continue
        if not _CONTINUATION.match(text):
            needs_points = not _NEEDS_NO_POINTS.match(text)
        if needs_points:
            words.update(_WORD.findall(text))
    # As in "loadshape.name", "loadshape.name.property" and "name.property".
    within = {word.removeprefix("loadshape.") for word in words}
    return within | {word.rpartition(".")[0] for word in within}


class StepShapes:
    """Shapes in a live circuit that all follow rows of a demand. OpenDSS reads their values from our own array."""

    def __init__(self, dss: Any, demand: Demand, rows: dict[str, tuple[int, float]]) -> None:
        """`rows` has, by the name of each new shape, its row and what to divide that by."""
        self._demand = demand
        self._rows = np.array([row for row, _ in rows.values()], np.int64)
        self._divisors = np.array([divisor for _, divisor in rows.values()])
        self._points = np.ones((len(rows), 2))
        for name, point in zip(rows, self._points, strict=True):
            dss.Text.Command(f"new loadshape.{name} npts=1 interval=1")
            share_point(dss, point)

    def set_step(self, step: int) -> None:
        """Give every shape its value at a step."""
        self._points[:, 0] = self._demand.p[self._rows, step] / self._divisors
        self._points[:, 1] = self._demand.q[self._rows, step] / self._divisors
