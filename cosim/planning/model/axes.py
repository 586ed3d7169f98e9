"""The powers that are open at each step, as a vector."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosim.problem.assets.asset import Asset, OpenPower, PowerKind
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats


class Axis(NamedTuple):
    """One power of one asset."""

    number: int
    """The asset's."""
    power: OpenPower


class Reach(NamedTuple):
    """A battery's largest likely powers."""

    kw: float
    kva: float


class Axes:
    """An axis for each open power of some batteries, and of the problem's other assets. They are in order of kind."""

    def __init__(self, problem: Problem, batteries: Sequence[BatteryAsset], known_kw: float = 0.0) -> None:
        """`known_kw` is a power that a good plan is known to have."""
        self._problem = problem
        self._assets: list[Asset] = [*batteries, *problem.other_assets]
        axes = [Axis(number, power) for number, asset in enumerate(self._assets) for power in asset.open_powers()]
        self.axes = sorted(axes, key=lambda axis: axis.power.kind)
        self._places = {(axis.number, axis.power.kind): place for place, axis in enumerate(self.axes)}
        self.most = np.array([axis.power.most_rating for axis in self.axes])
        """The largest power along each axis."""
        least = np.array([axis.power.least_rating for axis in self.axes])
        peak_kw = np.abs(problem.without_batteries.flow.import_kw).max()
        feeder_kw = max(peak_kw, problem.case.network.load_kw, known_kw, 1.0)
        self.reach = np.minimum(self.most, np.maximum(least, feeder_kw))
        """The largest that is likely, since a scenario's bounds may be far beyond its feeder."""

    def __len__(self) -> int:
        return len(self.axes)

    def place(self, number: int, kind: PowerKind) -> int:
        """Which axis is that power of an asset."""
        return self._places[number, kind]

    def of_kind(self, *kinds: PowerKind) -> Bools:
        """By axis, whether it is of one of these kinds."""
        return np.array([axis.power.kind in kinds for axis in self.axes], bool)

    @property
    def of_batteries(self) -> Bools:
        """By axis, whether it can go either way."""
        return self.of_kind(PowerKind.ACTIVE, PowerKind.REACTIVE)

    @cached_property
    def ceilings(self) -> Floats:
        """[step, axis]: the most that each power can be, whatever its rating."""
        return np.column_stack([np.broadcast_to(axis.power.ceiling, self._problem.steps) for axis in self.axes])

    @property
    def joint_directions(self) -> list[Floats]:
        """All batteries' active power together, and all their power. Neither is given if it is a single axis."""
        active = self.of_kind(PowerKind.ACTIVE)
        directions = [active, self.of_batteries] if self.of_kind(PowerKind.REACTIVE).any() else [active]
        return [direction.astype(float) for direction in directions if direction.sum() > 1]

    def reach_of(self, battery: int) -> Reach:
        """By a battery's number."""
        active = self.place(battery, PowerKind.ACTIVE)
        reactive = self._places.get((battery, PowerKind.REACTIVE), active)
        return Reach(kw=float(self.reach[active]), kva=float(self.reach[reactive]))

    def powers(self, design: Design) -> Floats:
        """[step, axis] of a design."""
        schedules = [self._assets[number].schedule_in(design, number, power.kind) for number, power in self.axes]
        return np.vstack(schedules).T

    def plans(self, like: Design, powers: Floats, steps: Any = slice(None)) -> Plans:
        """A candidate for each of `powers` [candidate, step, axis] at some steps, with the sizes of `like`."""
        plans = self._problem.batch(replace(like.at(steps), curtailed_kw=None), copies=len(powers))
        for place, (number, power) in enumerate(self.axes):
            plans = self._assets[number].install(plans, number, power.kind, powers[:, :, place], steps)
        return plans

    def design(self, like: Design, powers: Floats) -> Design:
        """`like`, with other `powers` [step, axis]."""
        return Design.of(self.plans(like, powers[None]))
