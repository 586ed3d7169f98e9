"""Options from `[price_list]`, for what is overloaded or out of voltage within the project."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import HIGH, LOW
from cosim.planning.wires.networks import Variant
from cosim.planning.wires.trouble import Path, find_trouble, runs_of_line
from cosim.scenario.schema.wires import MAX_OPTIONS, Conductor, PriceList, Reinforcement
from cosim_adapters.descent import series_ohms
from cosim_adapters.errors import InputError
from cosim_adapters.grid import GROUND, Element
from cosim_adapters.opendss.upgrades import (
    Equipment,
    conductor_ohms_per_km,
    has_only_phases,
    terminal_nodes,
    with_rating,
)

_KM_PER_UNIT = {"m": 1e-3, "km": 1.0, "ft": 0.3048e-3, "kft": 0.3048, "mi": 1.609344}
_JUMPER_KM = 0.005
"""A shorter line only gets the new rating, like a switch, if the new conductor would not lower its resistance."""
_JUMPER_OHMS = 0.002
"""So does one without a unit of length that has no more than this, which is that of OpenDSS's switch."""
_NOTICEABLE_SHARE = 0.1
"""Of the change in voltage along a path: a run of line or a transformer with less gets no option for it."""
_LESS_RESISTANCE = 0.8
"""For its voltage alone, a line is offered only conductors with at most this share of its resistance."""
_LEAST_PRIMARY_KV = 1.0
"""Regulators are for the levels above this."""
_REGULATOR_ROOM = 1.5
"""A regulator is rated for this many times the line's highest current."""
_BELOW_UPPER_LIMIT_PU = 0.015
"""Where a regulator holds its voltage, against a low one: half its band, and a tap's step."""
_HIGHEST_HELD_PU = 1.05
"""Under a wider limit, a regulator still keeps below this."""
_REGULATOR_RATIO = 1.2
"""A transformer with a tap changer whose windings' voltages are within this ratio is a step regulator."""
_NAMED = 4


class Proposed(NamedTuple):
    """What a price list gave."""

    options: list[Reinforcement]
    warnings: list[str]


class _Size(NamedTuple):
    """One way to replace a run of line or a transformer."""

    name: str
    price: float
    commands: list[str]
    amps: float
    ohms: float
    """Per km. It is 0 for what is no line."""


def propose(feeder: Variant, prices: PriceList, years: Sequence[int], taken: Sequence[str]) -> Proposed:
    """For the `feeder` as it is, over some years. The options' names differ from those that are `taken`."""
    return _Proposer(feeder, prices, years, taken).propose()


def check_prices(equipment: Equipment, prices: PriceList, label: str) -> None:
    """Refuse a line code that the feeder lacks, or that is for other phases than its price."""
    for conductor in prices.conductor:
        if not conductor.linecode:
            continue
        place = f'{label}: price_list.conductor "{conductor.name}"'
        try:
            code = equipment.line_code(conductor.linecode)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if (conductor.phases or code.phases) != code.phases:
            raise InputError(f"{place}: line code '{code.name}' has {code.phases} phases. Leave phases out.")
        if code.ohms_per_km is None and not prices.line_unit:
            raise InputError(
                f"{place}: line code '{code.name}' has no unit of length. Give it one, or set line_unit in "
                "[price_list]."
            )


class _Proposer:
    def __init__(self, feeder: Variant, prices: PriceList, years: Sequence[int], taken: Sequence[str]) -> None:
        case = feeder.case
        assert case.untouched is not None
        self._feeder = feeder
        self._network = case.network
        self._prices = prices
        self._equipment = Equipment(case.untouched)
        check_prices(self._equipment, prices, case.label)
        self._trouble = find_trouble(feeder, years)
        self._paths = [*self._trouble.paths[LOW], *self._trouble.paths[HIGH]]
        self._names = set(taken)
        self._served: set[str] = set()
        """The overloaded elements that have an option which is large enough, or another warning."""
        self._without_unit: list[str] = []
        self._changed: set[str] = set()
        """The elements that have any option."""

    def propose(self) -> Proposed:
        groups = [*self._conductors(), *self._transformers(), *self._regulators()]
        options: list[Reinforcement] = []
        warnings = []
        for group in groups:
            if len(options) + len(group) <= MAX_OPTIONS:
                options += group
        if len(options) < sum(map(len, groups)):
            warnings.append(
                f"The price list gave more than {MAX_OPTIONS} options, and the last were left out. Name what need not "
                "be cured in feeder.exempt."
            )
        if self._without_unit:
            warnings.append(
                f"The feeder's files give no unit for the length of {_some(self._without_unit)}, so the price list "
                "replaces no conductor there. Set line_unit in [price_list]."
            )
        lacking = [name for name in self._trouble.needed_amps if name not in {*self._served, *self._without_unit}]
        if regulators := [name for name in lacking if name in self._step_regulators]:
            warnings.append(
                f"The price list replaces no step regulator, and so leaves the overload of {_some(regulators)}. "
                "Write a larger one as a [[reinforcement]]."
            )
        if others := [name for name in lacking if name not in self._step_regulators]:
            warnings.append(
                f"The price list has nothing large enough for the overload of {_some(others)}. Add a larger "
                "conductor or transformer, or write an option as a [[reinforcement]]."
            )
        if buses := [path.bus for path in self._paths if self._changed.isdisjoint(e.name for e in path.elements)]:
            warnings.append(
                f"The price list has nothing for the voltage at bus {_some(buses)}. Add a conductor with less "
                "resistance, a larger transformer or regulator_per_phase, or write an option as a [[reinforcement]]."
            )
        if not self._trouble.needed_amps and not self._paths:
            warnings.append(
                "The price list gave no option, since nothing breaks a limit that is to be met. Such limits are "
                "voltage_limits_pu and loading_limit_pct in [feeder]."
            )
        return Proposed(options, warnings)

    def _group(self, sizes: Sequence[_Size]) -> list[Reinforcement]:
        """Options that exclude each other."""
        names = []
        for size in sizes:
            name = size.name[:190]
            while name in self._names:
                name += "'"
            self._names.add(name)
            names.append(name)
        return [
            Reinforcement(
                name=name,
                price=round(size.price, 2),
                years=self._prices.years,
                commands=size.commands,
                excludes=names[:number],
            )
            for number, (name, size) in enumerate(zip(names, sizes, strict=True))
        ]

    def _few(self, sizes: list[_Size], elements: Sequence[Element]) -> list[Reinforcement]:
        """The cheapest that is large enough, the next below it to go with a battery, and that with the least loss."""
        needed_amps = max(self._trouble.needed_amps.get(element.name, 0.0) for element in elements)
        enough = [size for size in sizes if size.amps >= needed_amps]
        if enough:
            self._served |= {element.name for element in elements}
        cheapest = min(enough, key=lambda size: size.price, default=None)
        smaller = [size for size in sizes if size not in enough and (not cheapest or size.price < cheapest.price)]
        kept = [
            max(smaller, key=lambda size: size.amps, default=None),
            cheapest,
            min(enough, key=lambda size: (size.ohms, size.price), default=None),
        ]
        if any(kept):
            self._changed |= {element.name for element in elements}
        return self._group([size for size in sizes if size in kept])

    def _share_of_voltage(self, elements: Sequence[Element]) -> float:
        """The largest share that they have in the change of voltage along any path."""
        names = {element.name for element in elements}
        shares = [0.0]
        for path in self._paths:
            changes = np.maximum(path.changes_pu, 0)
            own = changes[[element.name in names for element in path.elements]].sum()
            shares.append(own / changes.sum() if own else 0.0)
        return max(shares)

    def _suspects(self, kind: str) -> list[Element]:
        """The elements of a kind that are overloaded, or on the path to a voltage that is out of range."""
        on_paths = {element.name for path in self._paths for element in path.elements}
        names = on_paths | self._trouble.needed_amps.keys()
        return [element for element in self._network.grid.elements if element.kind == kind and element.name in names]

    def _conductors(self) -> Iterator[list[Reinforcement]]:
        if not self._prices.conductor:
            return
        for run in runs_of_line(self._feeder, self._trouble, self._suspects("line")):
            is_overloaded = any(line.name in self._trouble.needed_amps for line in run)
            if not is_overloaded and self._share_of_voltage(run) < _NOTICEABLE_SHARE:
                continue
            lengths_km = [(line, self._km(line)) for line in run]
            self._without_unit += [line.name for line, km in lengths_km if km is None]
            sections = [(line, km) for line, km in lengths_km if km is not None]
            if not sections:
                continue
            sizes = (self._reconductored(sections, conductor, is_overloaded) for conductor in self._prices.conductor)
            yield self._few([size for size in sizes if size], [line for line, _ in sections])

    def _km(self, line: Element) -> float | None:
        if line.switch:
            return 0.0
        if line.length_km is None and self._prices.line_unit:
            return self._equipment.length(line) * _KM_PER_UNIT[self._prices.line_unit]
        if line.length_km is None and series_ohms(line) <= _JUMPER_OHMS:
            return 0.0
        return line.length_km

    def _reconductored(
        self, sections: list[tuple[Element, float]], conductor: Conductor, is_overloaded: bool
    ) -> _Size | None:
        """None if the conductor does not fit the run, or is no better than what is there."""
        equipment = self._equipment
        unit_km = _KM_PER_UNIT.get(self._prices.line_unit or "")
        code = equipment.line_code(conductor.linecode, unit_km) if conductor.linecode else None
        amps = code.amps if code else conductor.amps or 0.0
        ohms_per_km = (code.ohms_per_km if code else conductor.ohms_per_km) or 0.0
        phases = sections[0][0].phases
        if (conductor.phases or phases) != phases or (code and code.phases != phases):
            return None
        old_ohms = {line.name: km * conductor_ohms_per_km(line, km) if km else 0.0 for line, km in sections}
        total_km = sum(km for _, km in sections)
        old_amps = min(line.rated_amps for line, _ in sections)
        has_less_resistance = total_km * ohms_per_km < _LESS_RESISTANCE * sum(old_ohms.values())
        if not (amps > old_amps if is_overloaded else has_less_resistance and amps >= self._peak_amps(sections)):
            return None
        commands = []
        for line, km in sections:
            if km <= _JUMPER_KM and old_ohms[line.name] <= km * ohms_per_km:
                commands += with_rating(line, max(amps, line.rated_amps))
            elif code:
                commands += equipment.with_line_code(line, km, code)
            else:
                commands += equipment.with_conductor(
                    line, km, amps=amps, ohms_per_km=ohms_per_km, reactance_ohms_per_km=conductor.reactance_ohms_per_km
                )
        first, last = (line.name.partition(".")[2] for line, _ in (sections[0], sections[-1]))
        where = f"line {first}" if len(sections) == 1 else f"lines {first} to {last}"
        price = conductor.per_km * total_km
        return _Size(f"{conductor.name} on {where}", price, commands, amps=amps, ohms=ohms_per_km)

    def _peak_amps(self, sections: list[tuple[Element, float]]) -> float:
        return max(self._trouble.peak_amps.get(line.name, 0.0) for line, _ in sections)

    @cached_property
    def _step_regulators(self) -> set[str]:
        network = self._network
        return {tap.element for tap in network.controls.taps if _has_one_voltage(network.grid.branch(tap.element))}

    def _transformers(self) -> Iterator[list[Reinforcement]]:
        for unit in self._suspects("transformer"):
            is_overloaded = unit.name in self._trouble.needed_amps
            has_a_part = is_overloaded or self._share_of_voltage([unit]) >= _NOTICEABLE_SHARE
            if unit.name in self._step_regulators or not has_a_part:
                continue
            old_kva = self._equipment.kva(unit)[0]
            sizes = [
                _Size(
                    f"{size.kva:,g} kVA for {unit.name.replace('.', ' ', 1)}",
                    size.price,
                    self._equipment.larger_transformer(unit, size.kva),
                    amps=unit.rated_amps * size.kva / old_kva,
                    ohms=0.0,
                )
                for size in self._prices.transformer
                if size.kva > old_kva and (size.phases or unit.phases) == unit.phases
            ]
            yield self._few(sizes, [unit])

    def _regulators(self) -> Iterator[list[Reinforcement]]:
        if self._prices.regulator_per_phase is None:
            return
        places = {line.name: (line, head) for path in self._paths for line, head in self._places_on(path)}
        lowest, highest = self._feeder.case.scenario.feeder.voltage_limits_pu
        hold_pu = (lowest + highest) / 2
        if not self._trouble.paths[HIGH]:
            hold_pu = max(hold_pu, min(highest, _HIGHEST_HELD_PU) - _BELOW_UPPER_LIMIT_PU)
        supply = self._network.supply
        for line, head in places.values():
            terminal = line.buses.index(self._network.grid.buses[head])
            volts = float(supply.nominal_volts[supply.position[terminal_nodes(line, terminal)[0]]])
            amps = max(line.rated_amps, _REGULATOR_ROOM * self._trouble.peak_amps.get(line.name, 0.0))
            commands = self._equipment.regulator(line, terminal, volts=volts, amps=amps, hold_pu=hold_pu)
            self._changed.add(line.name)
            name = f"regulator on line {line.name.partition('.')[2]}"
            yield self._group([_Size(name, line.phases * self._prices.regulator_per_phase, commands, amps, ohms=0.0)])

    def _places_on(self, path: Path) -> Iterator[tuple[Element, int]]:
        """The last line whose head is within the limit, the last such of three phases, and one halfway up to that."""
        usable = [
            place
            for place in range(min(path.first_beyond + 1, len(path.elements)))
            if self._takes_regulator(path, place)
        ]
        if not usable:
            return
        last = usable[-1]
        on_trunk = max((place for place in usable if path.elements[place].phases == 3), default=last)
        change_at_head = np.append(0.0, np.cumsum(path.changes_pu))
        furthest_from_limit = min(usable, key=lambda place: change_at_head[place])
        halfway_pu = (change_at_head[furthest_from_limit] + change_at_head[last]) / 2
        onward = [place for place in usable if place >= furthest_from_limit]
        halfway = min(onward, key=lambda place: abs(change_at_head[place] - halfway_pu))
        for place in (last, on_trunk, halfway):
            yield path.elements[place], path.heads[place]

    def _takes_regulator(self, path: Path, place: int) -> bool:
        """It is a primary line whose phases have their voltages to earth."""
        network = self._network
        line = path.elements[place]
        bus = network.grid.buses[path.heads[place]]
        if line.kind != "line" or line.switch or not has_only_phases(line, network.grid):
            return False
        if network.bus_level_kv.get(bus, 0.0) <= _LEAST_PRIMARY_KV:
            return False
        gauge = network.supply.position[network.bus_phases[bus][0]]
        return bool(network.supply.references[gauge] == GROUND)


def _has_one_voltage(transformer: Element) -> bool:
    """As a step regulator has, unlike a substation's transformer with a tap changer."""
    volts = [winding.volts for winding in transformer.windings]
    return not volts or max(volts) < _REGULATOR_RATIO * min(volts)


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(name.capitalize() for name in names[:_NAMED]) + more
