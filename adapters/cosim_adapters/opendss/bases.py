"""Voltage bases: infer those that a feeder's files lack or get wrong, and give them to OpenDSS.

OpenDSS judges convergence by each node's change over its base. With no base it takes the change over the node's own
voltage, which on a neutral of almost 0 V is rounding noise and never settles.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from cosim_adapters.arrays import Floats
from cosim_adapters.grid import Grid
from cosim_adapters.opendss import context
from cosim_adapters.opendss.bulk import Batch, bus_values
from cosim_adapters.opendss.extract import each
from cosim_adapters.opendss.script import quoted

_HIGH_LEG_TOLERANCE = 0.1
"""The two transformers of a high-leg service may be on different taps."""


class Bases(NamedTuple):
    """A feeder's voltage bases, to earth."""

    node_volts: Floats
    inferred_kv: dict[str, float]
    """By bus, those that are not the files' own."""
    rebased: list[str]
    """The energised buses among them."""


def read_bases(dss: Any, grid: Grid) -> Bases:
    """The files' bases, but the nearest nameplate voltage where one is missing or far from the real voltage."""
    given = 1000 * np.array(bus_values(dss, "kVBase"))
    actual = _bus_volts(grid)
    levels = _nameplate_volts(dss)
    nearest = levels[np.argmin(np.abs(np.log(np.maximum(actual, 1e-3)[:, None] / levels)), axis=1)]
    # A bus far from every nameplate voltage is a neutral or is dead: its base is not at fault.
    wrong = (np.abs(actual - given) > 0.3 * given) & (np.abs(actual - nearest) < 0.15 * nearest)
    inferred = wrong | (given <= 0)
    return Bases(
        node_volts=np.where(inferred, nearest, given)[grid.node_bus],
        inferred_kv={grid.buses[bus]: float(nearest[bus]) / 1000 for bus in np.flatnonzero(inferred)},
        rebased=[grid.buses[bus] for bus in np.flatnonzero(wrong)],
    )


def _bus_volts(grid: Grid) -> Floats:
    """Each bus's highest voltage to earth under no load. On a high-leg service, that of the other two legs."""
    volts = np.abs(grid.no_load_volts)
    highest = np.zeros(len(grid.buses))
    np.maximum.at(highest, grid.node_bus, volts)
    is_leg = np.isclose(sqrt(3) * volts, highest[grid.node_bus], rtol=_HIGH_LEG_TOLERANCE)
    legs = np.bincount(grid.node_bus[is_leg], minlength=len(grid.buses))
    return np.where(legs == 2, highest / sqrt(3), highest)


def _nameplate_volts(dss: Any) -> Floats:
    """Voltages to neutral of sources and windings. Three-phase ratings win over one-phase ones near them."""
    ratings = [(dss.Vsources.Phases(), dss.Vsources.BasekV()) for _ in each(dss, "vsource")]
    for _ in each(dss, "transformer"):
        for winding in range(dss.Transformers.NumWindings()):
            dss.Transformers.Wdg(winding + 1)
            ratings.append((dss.CktElement.NumPhases(), dss.Transformers.kV()))
    levels: list[float] = []
    for phases, kv in sorted(dict.fromkeys(ratings), key=lambda rating: -rating[0]):
        volts = 1000 * kv / (sqrt(3) if phases > 1 else 1)
        if all(abs(volts / level - 1) > 0.03 for level in levels):
            levels.append(volts)
    return np.array(levels)


def set_bases(dss: Any, kv_by_bus: Mapping[str, float]) -> None:
    """Give buses their bases to earth. They count from when the admittance matrix is next built with its arrays."""
    for bus, kv in kv_by_bus.items():
        dss.Text.Command(f"setkvbase bus={quoted(bus)} kvln={kv!r}")


@contextmanager
def provisional_bases(dss: Any) -> Iterator[None]:
    """For solves before the bases are known, lend the source's to each bus that has none.

    At our tolerance, that of 400 kV still holds a bus of 120 V closer than OpenDSS's default tolerance would.
    """
    missing: list[str] = []
    with suppress(context.DSSException):  # the solve itself meets whatever is wrong with the circuit
        dss.Text.Command("makebuslist")
        given = bus_values(dss, "kVBase")
        if not all(given):
            missing = [bus for bus, kv in zip(dss.Circuit.AllBusNames(), given, strict=True) if not kv]
            source_kv = Batch(dss, "vsource").numbers("basekv")[0] / sqrt(3)
            set_bases(dss, dict.fromkeys(missing, source_kv))
            context.build_matrix(dss)
    yield
    set_bases(dss, dict.fromkeys(missing, 0.0))
