"""Ratings and protective settings: which of them a feeder's files state, and the currents to set against them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from cosim_adapters.arrays import Complexes
from cosim_adapters.grid import Ammeter, Protection
from cosim_adapters.opendss.bulk import Batch

DEFAULT_LINE_AMPS = 400.0
DEFAULT_EMERGENCY_AMPS = 600.0
_DEFAULT_KVA = 1000.0
_LARGEST_MULTIPLE = 4.0
"""A fuse's curve starts at 1.3 to 3 times its rating. One that starts higher is in amperes, for a rating of 1."""


class StatedRatings:
    """Tells a rating that the files state from OpenDSS's default. An element's JSON lists what has been set on it."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        self._rated_line_codes = self._codes("linecode", '"NormAmps"')
        self._emergency_line_codes = self._codes("linecode", '"EmergAmps"')
        self._rated_transformer_codes = self._codes("xfmrcode", '"kVA"', '"NormHkVA"')

    def _codes(self, kind: str, *keys: str) -> set[str]:
        dss = self._dss
        rated = set()
        dss.Circuit.SetActiveClass(kind)
        more = dss.ActiveClass.First()
        while more:
            settings = dss.Element.ToJSON()
            if any(key in settings for key in keys):
                rated.add(dss.ActiveClass.Name().lower())
            more = dss.ActiveClass.Next()
        return rated

    def is_stated(self, name: str, rated_amps: float) -> bool:
        """For the active element, which is no line, and has this name and this normal rating."""
        if rated_amps <= 0:
            return False
        if name.startswith("transformer.") and self._dss.Transformers.kVA() != _DEFAULT_KVA:
            return True
        settings = self._dss.Element.ToJSON()
        if (
            name.startswith("transformer.")
            and self._dss.Transformers.XfmrCode().lower() in self._rated_transformer_codes
        ):
            return True
        return any(key in settings for key in ('"kVA"', '"NormHkVA"', '"NormAmps"'))

    def of_lines(self, lines: Batch, codes: list[str]) -> list[bool]:
        """For each of these lines, which have these line codes."""
        amps = np.array(lines.numbers("normamps"))
        by_code = np.array([code in self._rated_line_codes for code in codes], bool)
        turns = {key: np.array(lines.turns(key)) for key in ("geometry", "spacing", "ratings", "normamps", "emergamps")}
        by_wires = (turns["geometry"] > 0) | (turns["spacing"] > 0)  # wires have no default rating
        # A line code sets these three in one go, whether or not it states them.
        is_inherited = (turns["ratings"] > 0) & (turns["normamps"] == turns["ratings"] + 1)
        is_inherited &= turns["emergamps"] == turns["normamps"] + 1
        has_emergency_rating = np.array(lines.numbers("emergamps")) != DEFAULT_EMERGENCY_AMPS
        has_emergency_rating &= np.array([code not in self._emergency_line_codes for code in codes], bool)
        by_itself = np.where(is_inherited, has_emergency_rating, turns["normamps"] > 0)
        return ((amps > 0) & ((amps != DEFAULT_LINE_AMPS) | by_code | by_wires | by_itself)).tolist()


def read_protection(dss: Any, name: str) -> Protection:
    """A fuse may carry its rated current. A recloser or a relay may carry what does not start its curve."""

    def value(key: str) -> str:
        dss.Circuit.SetActiveElement(name)
        return dss.Properties.Value(key)

    @cache
    def first_multiple(curve: str) -> float:
        dss.Circuit.SetActiveClass("tcc_curve")
        dss.ActiveClass.Name(curve)
        return float(dss.Properties.Value("c_array").strip("[] ").replace(",", " ").split()[0])

    def pickup_amps(side: str, *curves: str) -> float:
        multiples = [first_multiple(value(key)) for key in curves if value(key).lower() not in ("", "none")]
        if not multiples:
            return 0.0
        return min(float(value(f"{side}trip")) * min(multiples), float(value(f"{side}inst")) or np.inf)

    phase_amps = ground_amps = 0.0
    other_type = ""
    if name.startswith("fuse.") and value("fusecurve").lower() not in ("", "none"):
        melts_at = first_multiple(value("fusecurve"))
        phase_amps = float(value("ratedcurrent")) * (melts_at if melts_at > _LARGEST_MULTIPLE else min(melts_at, 1.0))
    elif name.startswith("recloser."):
        phase_amps = pickup_amps("phase", "phasefast", "phasedelayed")
        ground_amps = pickup_amps("ground", "groundfast", "grounddelayed")
    elif name.startswith("relay.") and value("type").lower() == "current":
        phase_amps = pickup_amps("phase", "phasecurve")
        ground_amps = pickup_amps("ground", "groundcurve")
    elif name.startswith("relay."):
        other_type = value("type").lower()
    return Protection(
        name=name,
        element=value("monitoredobj").lower(),
        terminal=int(value("monitoredterm")) - 1,
        phase_amps=phase_amps,
        ground_amps=ground_amps,
        other_type=other_type,
    )


def reported_conductors(ammeter: Ammeter) -> tuple[int, ...]:
    """Those to add among OpenDSS's currents, which count an autotransformer's series coil in its second terminal."""
    element = ammeter.element
    if element.kind != "autotrans":
        return ammeter.conductors
    series_ends = range(element.phases, 2 * element.phases)
    return tuple(conductor for conductor in ammeter.conductors if conductor not in series_ends)


def ammeter_reader(dss: Any, ammeters: Sequence[Ammeter]) -> Callable[[], Complexes]:
    """A function that reads these ammeters off a solved circuit, in one call to OpenDSS."""
    if not ammeters:
        return lambda: np.zeros(0, np.complex128)
    elements = dss.PDElements
    sizes = np.asarray(elements.AllNumConductors()) * elements.AllNumTerminals()
    first = dict(zip((name.lower() for name in elements.AllNames()), (np.cumsum(sizes) - sizes).tolist(), strict=True))
    rows = [[first[ammeter.element.name] + place for place in reported_conductors(ammeter)] for ammeter in ammeters]
    counts = [len(row) for row in rows]
    columns = [column for row in rows for column in row]
    percent = np.repeat([100 / ammeter.amps for ammeter in ammeters], counts).astype(np.complex128)
    matrix = sparse.csr_array((percent, columns, np.cumsum([0, *counts])), (len(counts), sizes.sum()))
    return lambda: matrix @ np.asarray(elements.AllCurrents(), np.float64).view(np.complex128)
