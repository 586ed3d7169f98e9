"""How loads share a total of kW and of kvar, in all or by phase."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.scenario.schema.loads import LoadSettings
from cosim_adapters.grid import GROUND
from cosim_adapters.network import Load, Network

_BY_ANGLE = {"a": (2, 0, 0), "ab": (1, 1, 0), "b": (0, 2, 0), "bc": (0, 1, 1), "c": (0, 0, 2), "ca": (1, 0, 1)}
"""A load's voltage is at a multiple of 30° to phase a at the head, whatever transformers lie between. These are the
phases that it draws from, in halves, for 0°, 30° and so on up to 150°."""
_MEAN = np.full(3, 1 / 3)
MIXES = {
    "mean": _MEAN,
    **{name: np.array(halves) / 2 for name, halves in _BY_ANGLE.items()},
    **{f"{name} less mean": np.array(halves) / 2 - _MEAN for name, halves in _BY_ANGLE.items()},
}
"""The weights of the three phases' levels in each series that a load may follow."""
_PART_SIZE = 1e-3
"""The nameplate of a load's part, as a share of what it stands for. It is small, so that the feeder's kW stay."""
_LEAST_KVAR_PER_KW = 0.01
"""Loads with fewer kvar than this have none by which to share the measured ones."""


def allocated(unit: str, mix: str = "mean") -> str:
    """The name of the series, in "kW" or "kvar", that the loads would draw together if all followed this mix."""
    return f"allocated {unit}" if mix == "mean" else f"allocated {unit}, {mix}"


class Share(NamedTuple):
    """A load, the series that it follows, and the factors from those to its multipliers."""

    load: Load
    kw_series: str
    kvar_series: str
    p: float
    q: float


class Sharing:
    """For the loads that follow `loads.profile`, with `kvar` or `measured`."""

    def __init__(self, settings: LoadSettings, network: Network, loads: Sequence[Load]) -> None:
        self._settings = settings
        self._grid = network.grid
        self._has_kvar = bool(settings.kvar or settings.phase_kvar)
        self._total_kw = sum(load.kw for load in loads)
        self._total_kvar = sum(load.kvar for load in loads)
        self._kvar_by_kw = self._has_kvar and abs(self._total_kvar) < _LEAST_KVAR_PER_KW * self._total_kw
        if self._kvar_by_kw:
            self._total_kvar = self._total_kw
        head = self._grid.branch(settings.measured_at) if settings.measured_at else self._grid.sources[0]
        self._phase_a_volts = self._grid.no_load_volts[head.nodes[0]]

    def shares(self, load: Load) -> list[Share]:
        """The load itself. If it is on several phases that are measured apart, then also a part on each of them.

        OpenDSS splits a load equally over its phases. So it follows their mean, and each part adds the rest.
        """
        if self._kvar_by_kw:
            load = replace(load, kvar=load.kw)
        pairs = load.port.pairs
        if not self._settings.phase_kw:
            return [self._share(load, "mean")]
        if len(pairs) == 1:
            return [self._share(load, self._phases_of(pairs[0]))]
        shares = [self._share(load, "mean")]
        size = _PART_SIZE / len(pairs)
        for number, pair in enumerate(pairs):
            part = replace(
                load,
                name=f"load.cosim_phase{number}_{load.name.removeprefix('load.')}",
                port=replace(load.port, pairs=(pair,)),
                kw=size * load.kw,
                kvar=size * load.kvar,
                customers=0,
            )
            share = self._share(part, f"{self._phases_of(pair)} less mean")
            is_kvar_by_phase = bool(self._settings.phase_kvar) or not self._has_kvar
            shares.append(share._replace(p=share.p / _PART_SIZE, q=share.q / _PART_SIZE if is_kvar_by_phase else 0.0))
        return shares

    def _phases_of(self, pair: tuple[int, int]) -> str:
        first, second = (0 if node == GROUND else self._grid.no_load_volts[node] for node in pair)
        degrees = np.angle((first - second) / self._phase_a_volts, deg=True)
        return list(_BY_ANGLE)[round(degrees / 30) % len(_BY_ANGLE)]

    def _share(self, load: Load, mix: str) -> Share:
        settings = self._settings
        if not settings.measured:
            assert settings.kvar
            is_series = isinstance(settings.profile, str)
            level_kw = 1.0 if is_series else float(settings.profile or 0)
            kw_series = str(settings.profile) if is_series else ""
            return Share(load, kw_series, settings.kvar, p=level_kw / self._total_kw, q=1 / self._total_kvar)
        kw_series = allocated("kW", mix)
        if not self._has_kvar:
            return Share(load, kw_series, kw_series, p=1 / self._total_kw, q=1 / self._total_kw)
        kvar_series = allocated("kvar", mix if settings.phase_kvar else "mean")
        return Share(load, kw_series, kvar_series, p=1 / self._total_kw, q=1 / self._total_kvar)
