"""The OpenDSS commands for a heavier conductor, a larger transformer and a new regulator."""

import re
from math import pi
from typing import NamedTuple

import numpy as np

from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.grid import GROUND, Element, Grid
from cosim_adapters.opendss import context
from cosim_adapters.opendss.bulk import Batch
from cosim_adapters.opendss.extract import KM_PER_UNIT
from cosim_adapters.opendss.model import FeederModel, run_script
from cosim_adapters.opendss.script import quoted

_RETURN_OHMS_PER_KM = 0.13
"""The resistance of the neutral and the earth under a line of one phase, as in configuration 605 of the IEEE 13-bus."""
_EMERGENCY_SHARE = 1.5
"""Of the normal rating, as in OpenDSS's defaults."""
_SENSED_VOLTS = 120.0
_BAND_VOLTS = 2.0
"""A regulator's usual settings."""


class LineCode(NamedTuple):
    """One that a feeder's files define."""

    name: str
    phases: int
    amps: float
    ohms_per_km: float | None
    """Of one conductor. None if the code has no unit of length."""
    assumed_km: float | None
    """The unit of length that it is taken to have, if it has none of its own."""


class Equipment:
    """A feeder's lines and transformers as OpenDSS has them, and the commands that change them."""

    def __init__(self, model: FeederModel) -> None:
        self._grid = model.network.grid
        self._dss = dss = context.borrow(self)
        run_script(dss, model.replay.script)
        self._radians_per_s = 2 * pi * dss.Solution.Frequency()
        lines = Batch(dss, "line")
        self._lengths = {
            f"line.{name}": length for name, length in zip(lines.names, lines.numbers("length"), strict=True)
        }

    def length(self, line: Element) -> float:
        """As the files give it, in whatever unit."""
        return self._lengths[line.name]

    def line_code(self, name: str, unit_km: float | None = None) -> LineCode:
        """InputError if the feeder has none of this name. One without a unit of length is taken to have `unit_km`."""
        codes = self._dss.LineCodes
        known = Batch(self._dss, "linecode").names
        if name.lower() not in known:
            raise InputError(f"the feeder has no line code '{name}'. {suggest(name, known, 6)}")
        codes.Name(name.lower())
        own_km = KM_PER_UNIT.get(int(codes.Units()))
        km = own_km or unit_km
        resistance = np.array(codes.Rmatrix()).reshape(codes.Phases(), -1)
        ohms_per_km = _own_resistance(resistance / km) if km else None
        return LineCode(name.lower(), codes.Phases(), codes.NormAmps(), ohms_per_km, None if own_km else unit_km)

    def kva(self, transformer: Element) -> list[float]:
        """By winding."""
        unit = self._dss.Transformers
        unit.Name(transformer.name.partition(".")[2])
        ratings = []
        for winding in range(unit.NumWindings()):
            unit.Wdg(winding + 1)
            ratings.append(unit.kVA())
        return ratings

    def larger_transformer(self, transformer: Element, kva: float) -> list[str]:
        """Its impedance in percent stays, and its ratings keep their shares of the nameplate."""
        old = self.kva(transformer)
        factor = kva / old[0]
        normal, emergency = (factor * float(self._dss.Properties.Value(key)) for key in ("normhkva", "emerghkva"))
        windings = " ".join(f"{factor * each:.6g}" for each in old)
        return [f"Edit {quoted(transformer.name)} kvas=[{windings}] normhkva={normal:.6g} emerghkva={emergency:.6g}"]

    def with_line_code(self, line: Element, km: float, code: LineCode) -> list[str]:
        """OpenDSS takes a code without a unit of length to have the line's, so the length is given in the code's."""
        length = f"{km / code.assumed_km:.8g} units=none" if code.assumed_km else f"{km:.8g} units=km"
        return [f"Edit {quoted(line.name)} linecode={quoted(code.name)} length={length}"]

    def with_conductor(
        self, line: Element, km: float, *, amps: float, ohms_per_km: float, reactance_ohms_per_km: float | None
    ) -> list[str]:
        """The line keeps its mutual impedance and its capacitance."""
        count = line.phases
        ohms = _impedance(line) / km
        resistance = ohms.real + (ohms_per_km - _own_resistance(ohms.real)) * np.eye(count)
        reactance = ohms.imag
        if reactance_ohms_per_km and count > 1:
            reactance = reactance + (reactance_ohms_per_km - _positive_sequence(reactance)) * np.eye(count)
        shunt_siemens = 2 * (line.yprim[:count, :count] + line.yprim[:count, count:]).imag
        nanofarads = 1e9 * shunt_siemens / self._radians_per_s / km
        code = f"linecode.{_plain(line.name.partition('.')[2])}_{amps:g}a".replace("+", "")
        return [
            f"New {quoted(code)} nphases={count} units=km basefreq={self._radians_per_s / 2 / pi:g} "
            f"rmatrix={_matrix(resistance)} xmatrix={_matrix(reactance)} cmatrix={_matrix(nanofarads)} "
            f"{_ratings(amps)}",
            f"Edit {quoted(line.name)} linecode={quoted(code.partition('.')[2])} length={km:.8g} units=km",
        ]

    def regulator(self, line: Element, terminal: int, *, volts: float, amps: float, hold_pu: float) -> list[str]:
        """One on each phase, at a `terminal` of a line, which counts from 0. `volts` are the nominal ones to earth."""
        grid = self._grid
        name = f"reg_{_plain(line.name.partition('.')[2])}"
        numbers = grid.node_number[terminal_nodes(line, terminal)].tolist()
        kv = f"{volts / 1000:.6g}"
        kva = f"{volts * amps / 1000:.6g}"
        commands = []
        for number in numbers:
            head, tail = (quoted(f"{bus}.{number}") for bus in (line.buses[terminal], name))
            commands += [
                f"New {quoted(f'transformer.{name}_{number}')} phases=1 wdg=1 bus={head} wdg=2 bus={tail} "
                f"kvs=[{kv} {kv}] kvas=[{kva} {kva}] xhl=0.01 %loadloss=0.001",
                f"New {quoted(f'regcontrol.{name}_{number}')} transformer={quoted(f'{name}_{number}')} winding=2 "
                f"vreg={hold_pu * _SENSED_VOLTS:.5g} band={_BAND_VOLTS:g} ptratio={volts / _SENSED_VOLTS:.6g}",
            ]
        nodes = ".".join(map(str, [name, *numbers]))
        return [*commands, f"Edit {quoted(line.name)} bus{terminal + 1}={quoted(nodes)}"]


def with_rating(line: Element, amps: float) -> list[str]:
    """For a switch or a jumper, whose impedance plays no part."""
    return [f"Edit {quoted(line.name)} {_ratings(amps)}"]


def terminal_nodes(line: Element, terminal: int) -> Ints:
    """Those at one end."""
    return line.nodes.reshape(2, -1)[terminal]


def has_only_phases(line: Element, grid: Grid) -> bool:
    """False if a neutral is among its conductors."""
    return bool((line.nodes != GROUND).all() and (grid.node_number[line.nodes] <= 3).all())


def conductor_ohms_per_km(line: Element, km: float) -> float:
    """The resistance of one of a line's conductors."""
    return _own_resistance(_impedance(line).real / km)


def _plain(name: str) -> str:
    """As a part of a new name. A dot in a bus's would begin its nodes."""
    return re.sub(r"[\s.]", "_", name)


def _impedance(line: Element) -> np.ndarray:
    return np.linalg.inv(-line.yprim[: line.phases, line.phases :])


def _positive_sequence(matrix: Floats) -> float:
    """The mean self term less the mean mutual one."""
    return float(matrix.diagonal().mean() - matrix[~np.eye(len(matrix), dtype=bool)].mean())


def _own_resistance(per_km: Floats) -> float:
    """Without the return path, which is taken as at most half of a lone phase's resistance."""
    if len(per_km) > 1:
        return _positive_sequence(per_km)
    return float(max(per_km[0, 0] - _RETURN_OHMS_PER_KM, per_km[0, 0] / 2))


def _matrix(values: Floats) -> str:
    rows = (" ".join(f"{value:.6g}" for value in row[: number + 1]) for number, row in enumerate(values.round(7) + 0.0))
    return f"[{' | '.join(rows)}]"


def _ratings(amps: float) -> str:
    return f"normamps={amps:g} emergamps={_EMERGENCY_SHARE * amps:g}"
