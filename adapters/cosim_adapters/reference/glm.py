"""Write GridLAB-D's objects as the text of a model. All names in it are ours, and none is a user's."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cosim_adapters.arrays import Complexes, Floats

PHASES = "ABC"
LEGS = "12"
"""Of a centre-tapped service. GridLAB-D counts both in phase with the primary."""
TAP_STEP = 1e-5
"""Taps are whole numbers. The usual steps of 0.625 % and 1.25 % are multiples of this one."""
MOST_TAPS = 30_000
"""They are kept in 16 bits."""
_ONE_MILE_FT = 5280
"""Every line is so long, since its data are per mile."""
_TOLERANCE_PU = {"FBS": 1e-9, "NR": 1e-7}
"""On the last correction. That of Newton-Raphson leaves a far smaller error, and has more rounding."""
_GOLDEN_RATIO_32_BITS = 2654435761
_MOST_PASSES = {"FBS": 300, "NR": 10}
"""A sweep takes a pass over the objects, and Newton-Raphson iterates within one."""
IDEAL_PU = 1e-7
"""The impedance of a link that should have none."""
_REACTANCE_PU = 0.1
_NO_RESISTANCE_PU = 1e-9
"""A transformer must have both a reactance and a resistance."""

# Without these formats, it reports six digits. Only the module "powerflow" is loaded.
# In spite of its name, object_tree_balance turns the balancing off: see `_name`.
_HEAD = """\
#set double_format=%+.17lg
#set complex_format=%+.17lg%+.17lg%c
#set complex_output_format=RECT
#set iteration_limit={passes}
#set object_tree_balance=TRUE
clock {{
timezone UTC0;
starttime '2000-01-01 00:00:00';
stoptime '2030-01-01 00:00:00';
}}
module powerflow {{
solver_method {method};
line_capacitance true;
line_limits false;
nominal_frequency {hertz};
default_maximum_voltage_error {tolerance};
NR_iteration_limit 50;
}}
"""


def number(value: complex) -> str:
    """A complex number as GridLAB-D reads it."""
    return f"{value.real:+.17g}{value.imag:+.17g}j"


def _name(letter: str, count: int) -> str:
    """GridLAB-D takes quadratic time to balance its tree of names. Names in a scattered order need no balancing."""
    return f"{letter}{count * _GOLDEN_RATIO_32_BITS % 2**32:08x}"


def uncoupled(conductors: int, ohms: complex) -> Complexes:
    """The impedance matrix of equal conductors."""
    return np.diag(np.full(conductors, ohms, np.complex128))


@dataclass
class Bus:
    """A bus of the model."""

    name: str
    volts: float
    """Nominal, to earth."""
    phases: set[str] = field(default_factory=set)
    service_phase: str = ""
    """If it is on a centre-tapped service, the phase of that one's primary."""
    is_ours: bool = False
    """Whether it is one of the feeder's, and so may have loads."""

    @property
    def kind(self) -> str:
        if self.service_phase:
            return "triplex_load" if self.is_ours else "triplex_node"
        return "load" if self.is_ours else "node"


class Glm:
    """A model that grows by one object at a time. Its first bus is the source, with `source_volts` by phase."""

    def __init__(self, hertz: float, source_volts: Mapping[str, complex], sweeps: bool) -> None:
        self._hertz = hertz
        self._source_volts = source_volts
        self._objects: list[str] = []
        self._joined: set[frozenset[str]] = set()
        self.buses: list[Bus] = []
        self.source = self.bus(abs(source_volts["A"]))
        self.source.phases.update(PHASES)
        self.sweeps = sweeps
        """Whether it is solved by backward-forward sweeps, and not by Newton-Raphson. That needs a tree."""

    def bus(self, volts: float, service_phase: str = "", is_ours: bool = False) -> Bus:
        self.buses.append(Bus(_name("b", len(self.buses)), volts, service_phase=service_phase, is_ours=is_ours))
        return self.buses[-1]

    def _add(self, kind: str, **settings: object) -> str:
        name = _name("o", len(self._objects))
        self._objects.append(_object(kind, name=name, **settings))
        return name

    def _link(self, kind: str, start: Bus, end: Bus, phases: str, **settings: object) -> str:
        self._joined.add(frozenset((start.name, end.name)))
        end.phases.update(LEGS if end.service_phase else phases)
        words = f"{end.service_phase}S" if end.service_phase else "".join(sorted(phases)) + "N"
        return self._add(kind, phases=words, **{"from": start.name, "to": end.name}, **settings)

    def are_joined(self, start: Bus, end: Bus) -> bool:
        """Newton-Raphson takes no second link between two buses."""
        return frozenset((start.name, end.name)) in self._joined

    def line(self, start: Bus, end: Bus, phases: str, ohms: Complexes, farads: Floats | None = None) -> None:
        """Its matrices run over `phases`. A service cable has no capacitance."""
        if start.service_phase:
            both = np.diag([ohms[0, 0]] * 2)
            places = [LEGS.index(leg) for leg in phases]
            both[np.ix_(places, places)] = ohms
            both[:, 1] *= -1  # it counts the second leg's current against that leg's voltage
            entries = {f"z{row + 1}{column + 1}": number(both.item(row, column)) for row, column in np.ndindex(2, 2)}
            data = self._add("triplex_line_configuration", **entries)
            self._link("triplex_line", start, end, phases, length=_ONE_MILE_FT, configuration=data)
            return
        entries = {}
        for row, column in np.ndindex(ohms.shape):
            pair = f"{PHASES.index(phases[row]) + 1}{PHASES.index(phases[column]) + 1}"
            entries[f"z{pair}"] = number(complex(ohms[row, column]))
            if farads is not None:
                entries[f"c{pair}"] = f"{1e9 * farads[row, column]:.17g}"
        data = self._add("line_configuration", **entries)
        self._link("overhead_line", start, end, phases, length=_ONE_MILE_FT, configuration=data)

    def transformer(
        self, start: Bus, end: Bus, phases: str, kind: str, *, ratio: float, va: float, impedances_pu: list[complex]
    ) -> None:
        """`ratio` is that of the voltages to earth, and `va` that of one phase.

        A centre tap has an impedance for each of its three windings.
        """
        between_phases = 1.0 if end.service_phase else np.sqrt(3)
        impedances_pu = [complex(max(z.real, _NO_RESISTANCE_PU), z.imag or _NO_RESISTANCE_PU) for z in impedances_pu]
        kva = va * between_phases**2 / 1000
        ratings = {f"power{phases}_rating": kva} if end.service_phase else {}
        data = self._add(
            "transformer_configuration",
            connect_type=kind,
            primary_voltage=float(start.volts * between_phases),
            secondary_voltage=float(start.volts * between_phases / ratio),
            power_rating=float(kva),
            **ratings,
            **dict(zip(("impedance", "impedance1", "impedance2"), map(number, impedances_pu), strict=False)),
        )
        self._link("transformer", start, end, phases, configuration=data)

    def ideal_delta_wye(self, start: Bus, ratio: float, va: float) -> Bus:
        """It lags if it steps down, and leads if it steps up. Returns the bus of its wye.

        Its reactance is undone by a line. Under Newton-Raphson, its delta also grounds the zero sequence through that
        reactance, as no real delta does. A capacitance of the same size in zero sequence undoes that.
        """
        inner = self.bus(start.volts / ratio)
        end = self.bus(inner.volts)
        impedance_pu = complex(_NO_RESISTANCE_PU, _REACTANCE_PU)
        self.transformer(start, inner, PHASES, "DELTA_GWYE", ratio=ratio, va=va, impedances_pu=[impedance_pu])
        self.line(inner, end, PHASES, uncoupled(3, -1j * _REACTANCE_PU * end.volts**2 / va))
        if not self.sweeps:
            base_ohms = start.volts**2 / va
            farads = np.ones((3, 3)) / (3 * _REACTANCE_PU * base_ohms * 2 * np.pi * self._hertz)
            self.line(start, self.bus(start.volts), PHASES, uncoupled(3, IDEAL_PU * base_ohms), farads)
        return end

    def regulator(self, start: Bus, end: Bus, phases: str, kind: str, ohms: float) -> str:
        """An ideal one, whose taps are set from outside. Returns its name."""
        data = self._add(
            "regulator_configuration",
            connect_type=kind,
            Control="MANUAL",
            Type="A",
            raise_taps=MOST_TAPS,
            lower_taps=MOST_TAPS,
            regulation=MOST_TAPS * TAP_STEP,
            **{f"tap_pos_{phase}": 0 for phase in PHASES},
        )
        return self._link("regulator", start, end, phases, configuration=data, regulator_resistance=float(ohms))

    def text(self) -> str:
        method = "FBS" if self.sweeps else "NR"
        buses = []
        for bus in self.buses:
            phases = f"{bus.service_phase}S" if bus.service_phase else "".join(sorted(bus.phases)) + "N"
            settings = {"name": bus.name, "phases": phases, "nominal_voltage": float(bus.volts)}
            if bus is self.source:
                settings["bustype"] = "SWING"
                settings |= {f"voltage_{phase}": number(volts) for phase, volts in self._source_volts.items()}
            buses.append(_object(bus.kind, **settings))
        return "".join(
            [
                _HEAD.format(
                    method=method, hertz=self._hertz, tolerance=_TOLERANCE_PU[method], passes=_MOST_PASSES[method]
                ),
                *buses,
                *self._objects,
            ]
        )


def _object(kind: str, **settings: object) -> str:
    lines = "".join(f"{key} {value};\n" for key, value in settings.items())
    return f"object {kind} {{\n{lines}}}\n"
