"""Write a simple feeder as .dss text."""

import re
from collections.abc import Sequence
from math import sqrt

from cosim_adapters.errors import InputError

_CONSTANT_POWER = "vminpu=0.5 vmaxpu=1.5 vlowpu=0.25"
HERTZ = 60


class DssWriter:
    """Collects a feeder's elements as lines of OpenDSS script."""

    def __init__(self, origin: str, remarks: Sequence[str]) -> None:
        self._origin = origin
        self._lines = [f"! {' '.join(remark.split())}" for remark in (f"Converted from {origin}.", *remarks)]
        self._buses: dict[str, str] = {}
        self._names: set[str] = set()
        self._bases: dict[float, None] = {}

    def bus(self, name: str) -> str:
        """Dots, spaces, quotes and the like would be syntax to OpenDSS, so they become underscores."""
        safe = re.sub(r"[^\w-]+", "_", name.strip().lower())
        if self._buses.setdefault(safe, name).strip().lower() != name.strip().lower():
            raise InputError(
                f"{self._origin}: buses '{self._buses[safe]}' and '{name}' would both be '{safe}'. Rename one."
            )
        return safe

    def _new(self, kind: str, name: str, properties: str) -> None:
        unique = next(
            n for n in (f"{name}_{i}" if i > 1 else name for i in range(1, 10**6)) if f"{kind}.{n}" not in self._names
        )
        self._names.add(f"{kind}.{unique}")
        self._lines.append(f"New {kind}.{unique} {properties}")

    def source(self, bus: str, kv: float, pu: float = 1.0, angle: float = 0.0) -> None:
        """A stiff one. The first makes the circuit."""
        ohms = f"{1e-8 * kv**2:.3g}"
        properties = (
            f"bus1={self.bus(bus)} basekv={kv:.12g} pu={pu:.12g} angle={angle:.12g} r1=0 x1={ohms} r0=0 x0={ohms}"
        )
        if self._bases:
            self._new("Vsource", self.bus(bus), properties)
        else:
            self._lines += ["Clear", f"Set DefaultBaseFrequency={HERTZ}", f"New Circuit.feeder {properties}"]
        self._bases[kv] = None

    def line(
        self,
        start: str,
        end: str,
        ohms: complex,
        nanofarads: float = 0.0,
        amps: float | None = None,
        closed: bool = True,
    ) -> None:
        """Add a three-phase line. With `amps` of 0 it has no rating, and with None it has OpenDSS's default."""
        r = ohms.real
        x = ohms.imag if ohms else 1e-6
        rating = "" if amps is None else f" normamps={amps:.6g}"
        self._new(
            "Line",
            f"{self.bus(start)}_{self.bus(end)}",
            f"bus1={self.bus(start)} bus2={self.bus(end)} r1={r:.12g} x1={x:.12g} r0={r:.12g} x0={x:.12g} "
            f"c1={nanofarads:.12g} c0={nanofarads:.12g} length=1{rating}{'' if closed else ' enabled=no'}",
        )

    def transformer(
        self,
        start: str,
        end: str,
        kvs: tuple[float, float],
        kva: float,
        per_unit: complex,
        tap: float,
        closed: bool,
        rated: bool,
    ) -> None:
        """OpenDSS would rate it at 110 % of `kva`."""
        self._bases |= dict.fromkeys(kvs)
        self._new(
            "Transformer",
            f"{self.bus(start)}_{self.bus(end)}",
            f"buses=[{self.bus(start)} {self.bus(end)}] kvs=[{kvs[0]:.12g} {kvs[1]:.12g}] kvas=[{kva:.12g} {kva:.12g}] "
            f"taps=[{tap:.12g} 1] %loadloss={100 * per_unit.real:.12g} xhl={100 * per_unit.imag or 1e-9:.12g} ppm=0 "
            f"normhkva={kva * rated:.12g}"
            f"{'' if closed else ' enabled=no'}",
        )

    def load(self, bus: str, kv: float, kva: complex, phase: int = 0) -> None:
        """Add a load on one phase, or with `phase` 0 on all three."""
        if not kva:
            return
        where = f"{self.bus(bus)}.{phase} phases=1 kv={kv / sqrt(3):.12g}" if phase else f"{self.bus(bus)} kv={kv:.12g}"
        self._new(
            "Load",
            self.bus(bus) + " abc"[phase].strip(),
            f"bus1={where} kw={kva.real:.12g} kvar={kva.imag:.12g} {_CONSTANT_POWER}",
        )

    def shunt(self, bus: str, kv: float, kva: complex) -> None:
        """An admittance that draws this much at nominal voltage. No load profile changes it."""
        if kva.imag < 0 and not kva.real:
            self._new("Capacitor", self.bus(bus), f"bus1={self.bus(bus)} kv={kv:.12g} kvar={-kva.imag:.12g}")
        elif kva:
            ohms = 1000 * kv**2 / kva.conjugate()
            self._new("Reactor", self.bus(bus), f"bus1={self.bus(bus)} r={ohms.real:.12g} x={ohms.imag:.12g}")

    def generator(self, bus: str, kv: float, kva: complex) -> None:
        """Add a generator of constant power."""
        if kva:
            properties = (
                f"bus1={self.bus(bus)} kv={kv:.12g} kw={kva.real:.12g} kvar={kva.imag:.12g} vminpu=0.5 vmaxpu=1.5"
            )
            self._new("Generator", self.bus(bus), properties)

    def text(self) -> str:
        bases = " ".join(f"{kv:.12g}" for kv in self._bases)
        return "\n".join([*self._lines, f"Set VoltageBases=[{bases}]", "CalcVoltageBases", ""])
