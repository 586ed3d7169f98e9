"""What is known of the feeder around one plan. A programme is made from this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.model.axes import Axes
from cosim.planning.model.pools import Pool
from cosim.planning.model.response import Response
from cosim.planning.model.rows import Rows
from cosim.planning.qp.mixed_integer import Branching
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import SmoothProblem
from cosim_adapters.arrays import Bools, Floats, Ints

CHARGING, EITHER, DISCHARGING = -1, 0, 1


class Modes(NamedTuple):
    """The choices that make a step convex."""

    directions: Ints
    """[battery, step]: `CHARGING`, `DISCHARGING` or `EITHER`."""
    exporting: Bools | None = None
    """By step, which price counts where export earns more than import costs. None leaves it open."""


class Choice(NamedTuple):
    """The programme is to choose among sites. It has a battery for each pool."""

    pools: Sequence[Pool]
    batteries: int
    branching: Branching


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalModel:
    """The batteries to size, with the feeder's response and its rows around the plan so far."""

    problem: SmoothProblem
    batteries: Sequence[BatteryAsset]
    response: Response
    rows: Rows
    margins: Floats
    """For each limit, the excess by which to stay inside it, so that rounding and curvature do not break it."""
    spacing: float
    """Of the samples, as a share of each axis's reach."""
    peak_prices: Floats
    """By step, what a metered kW added to the demand charges in the last programme."""
    choice: Choice | None = None
    """Without one, every battery is built."""
    tiers_at: Floats | None = None
    """[step, axis]: powers at which to take the side of each falling tier. Without them, it is taken by its chord."""

    @property
    def axes(self) -> Axes:
        return self.response.axes

    @property
    def idle_cost(self) -> float:
        return self.problem.idle_score.cost

    def site_cost(self, battery: int) -> float:
        """The annual cost of having anything at a battery's site."""
        bus = self.response.centre.batteries[battery].port.bus
        return self.problem.objective.per_battery(self.batteries[battery].cells, bus)

    @property
    def premium(self) -> Floats:
        """By step, what a kW of export earns less than a kW of import costs."""
        return np.broadcast_to(self.problem.objective.export_premium, self.problem.steps)

    @property
    def idle_metered_kw(self) -> Floats:
        """By step, with all powers at 0, on the plane through the centre."""
        metered = self.response.metered
        return metered.value - (metered.slope * self.response.powers).sum(axis=1)

    def metered_kw(self, powers: Floats) -> Floats:
        """By step, at some `powers` [step, axis], on that plane."""
        return self.idle_metered_kw + (self.response.metered.slope * powers).sum(axis=1)

    @property
    def swing_kw(self) -> Floats:
        """By step, how far the assets can move the metered power."""
        return np.abs(self.response.metered.slope) @ self.axes.most

    @property
    def may_reverse(self) -> Bools:
        """By step, whether the assets decide between import and export."""
        return np.abs(self.idle_metered_kw) < self.swing_kw

    @property
    def concave_steps(self) -> Bools:
        """Where they decide that, and export earns more than import costs."""
        return (self.premium < 0) & self.may_reverse

    @property
    def must_charge(self) -> Bools:
        """The steps at which a lone battery keeps the limits only by charging, and so cannot also discharge."""
        steps = np.zeros(self.problem.steps, bool)
        if len(self.axes) == len(self.batteries) == 1:
            steps[self.rows.steps[(self.rows.offset > TOLERANCE) & (self.rows.slope[:, 0] > 0)]] = True
        return steps

    def open_modes(self) -> Modes:
        """Each battery may go either way at each step."""
        return Modes(np.full((len(self.batteries), self.problem.steps), EITHER))
