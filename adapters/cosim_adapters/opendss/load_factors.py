"""What OpenDSS makes of a load's growth, and of a shape in kW, as measured from the load's admittance."""

from dataclasses import replace
from typing import Any

from cosim_adapters.network import Load
from cosim_adapters.opendss.context import WHOLE_MATRIX
from cosim_adapters.opendss.extract import as_complex
from cosim_adapters.opendss.script import quoted


def _admittances(dss: Any, loads: list[Load], change: str = "") -> list[complex]:
    for load in loads:
        dss.Text.Command(f"edit {quoted(load.name)} {change}")
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, False)
    found = []
    for load in loads:
        dss.Circuit.SetActiveElement(load.name)
        found.append(complex(as_complex(dss.CktElement.YPrim())[0]))
    return found


def with_growth(dss: Any, loads: tuple[Load, ...]) -> tuple[Load, ...]:
    """The loads with their growth up to the circuit's year in their multipliers. That year is then lost."""
    if not dss.Solution.Year():
        return loads
    dss.Solution.LoadMult(1.0)
    grown = _admittances(dss, list(loads))
    dss.Solution.Year(0)
    pairs = zip(loads, grown, _admittances(dss, list(loads)), strict=True)
    return tuple(replace(load, growth=abs(now / base) if base else 1.0) for load, now, base in pairs)


def with_power_factors(dss: Any, loads: tuple[Load, ...], in_kw: set[str]) -> tuple[Load, ...]:
    """The loads, those named `in_kw` with the kvar per kW that they draw under such a shape. It spoils the circuit."""
    probed = [load for load in loads if load.name in in_kw]
    if not probed:
        return loads
    dss.Text.Command("new loadshape.cosim_probe npts=1 interval=1 mult=(100) useactual=yes")
    dss.Text.Command("set mode=daily")
    admittances = _admittances(dss, probed, "daily=cosim_probe")
    ratios = {load.name: -y.imag / y.real for load, y in zip(probed, admittances, strict=True) if y.real}
    return tuple(replace(load, kvar_per_shape_kw=ratios.get(load.name, 0.0)) for load in loads)
