"""The mixed-integer programme that picks the options, the batteries and the year of each, under the cuts so far."""

from dataclasses import dataclass, field, replace
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE, TOLERANCE
from cosim.planning.model.formulation import Formulation
from cosim.planning.model.local_model import LocalModel
from cosim.planning.qp.expressions import Affine, weighted_sum
from cosim.planning.qp.mixed_integer import Branching
from cosim.planning.qp.programme import Programme, Solution
from cosim.planning.qp.standard import SolverError
from cosim.planning.wires.cuts import CostCuts, LimitCuts
from cosim.planning.wires.offer import Wires
from cosim.planning.wires.readings import Name
from cosim.planning.wires.sketch import Sketch
from cosim.problem.assets.asset import PowerKind
from cosim.scenario.years import Project
from cosim.storage.design import SitedBattery
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import ComputationError

_ROW_SCALE = 1e3
"""Rows are written in thousandths of a pu, so that HiGHS's tolerances are far below ours."""
_LEAST_STAKE = 1e4
"""In the objective's unit. It only scales the programme."""
_COST_BESIDE_EXCESS = 0.1
"""Where limits conflict, all that can be spent weighs as much as this share of a negligible excess."""
_HARM_BESIDE_EXCESS = 3.0
"""What going further beyond a limit than today weighs. It takes a clearly greater gain elsewhere."""


class Staged(NamedTuple):
    """A battery with the first year in which it stands. Its schedule is on the sketch's steps."""

    battery: SitedBattery
    site: int
    place: int
    """Of that year, among the sketch's."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """What is built, and when."""

    wires: tuple[Wires, ...]
    """By year of the sketch, the options that stand."""
    batteries: tuple[Staged, ...]
    powers: Floats
    """[step, axis]."""
    running_costs: Floats
    """By year, what the programme takes its options to add to them."""
    cost: float
    """Beyond doing nothing."""
    missed: dict[tuple[int, Name], float] = field(default_factory=dict)
    """By the year's place and the element, the excess times its size that it leaves beyond what is tolerated."""


@dataclass
class Knowledge:
    """What the power flows have shown so far."""

    sets: list[Wires] | None = None
    """Those to choose among, which the cuts go by. None where they go by option."""
    limits: list[LimitCuts] = field(default_factory=list)
    costs: list[CostCuts] = field(default_factory=list)
    harm: list[LimitCuts] = field(default_factory=list)
    """Of elements that options alone take further beyond their limits. They count only where limits conflict."""
    banned: list[Wires] = field(default_factory=list)
    """Sets that make no feeder, or none with a solution."""
    tolerated: dict[tuple[int, Name], float] = field(default_factory=dict)
    """By year and element, an excess times its size that nothing was found to cure."""


class WiresProgramme:
    """One programme, which is solved once.

    Args:
        sketch: Its steps.
        model: The batteries to choose among and the PV to curtail. None if there are neither.
        known: The cuts.
        staged: Whether things may be built after the start.
        with_options: Whether any option may be built.
    """

    def __init__(
        self, sketch: Sketch, model: LocalModel | None, known: Knowledge, *, staged: bool, with_options: bool
    ) -> None:
        self._sketch = sketch
        self._model = model
        self._known = known
        self._staged = staged and len(sketch.years) > 1
        self._formulation = Formulation(model, model.open_modes()) if model else None
        self._programme = self._formulation.programme if self._formulation else Programme()
        self._built = [self._standing(most=int(with_options)) for _ in sketch.networks.offer.options]
        self._add_relations()
        self._in_use = None if known.sets is None else self._add_sets(known.sets)
        self._standing_batteries = [self._standing() for _ in model.batteries] if model and self._staged else []
        self._sizes_in_year = [self._add_stages(number) for number in range(len(self._standing_batteries))]
        if self._formulation and sketch.networks.case.scenario.plan.allocation:
            for battery in self._formulation.batteries:
                self._programme.at_most(1, battery.built)

    def _standing(self, most: int = 1) -> Affine:
        """By year, 1 from when something is built."""
        years = len(self._sketch.years)
        if not self._staged:
            return self._programme.variables(0, (0, most), 1.0, whole=True)[np.zeros(years, int)]
        standing = self._programme.variables(np.zeros(years), (0, most), 1.0, whole=True)
        self._programme.at_most(standing[:-1], standing[1:])
        return standing

    def _add_relations(self) -> None:
        offer = self._sketch.networks.offer
        built = self._built
        for option in range(len(offer)):
            for needed in offer.needs[option]:
                self._programme.at_most(built[option], built[needed])
            for other in offer.excludes[option]:
                self._programme.at_most(built[option] + built[other], 1)
        for wires in self._known.banned:
            differences = (1 - each if option in wires else each for option, each in enumerate(built))
            self._programme.at_most(1, sum(differences, Affine.of(0.0)))

    def _add_sets(self, sets: list[Wires]) -> Ints:
        """[year, set]: the variables that are 1 for the set that stands. Whole options leave them no other value."""
        programme = self._programme
        years = len(self._sketch.years)
        stages = years if self._staged else 1
        in_use = programme.variables(np.zeros(stages * len(sets)), (0, 1), 1.0).variables.reshape(stages, len(sets))

        def hold(factors: list[bool], total: Affine | float) -> None:
            chosen = in_use[:, factors]
            share = Affine(chosen, np.ones(chosen.shape), np.zeros(stages))
            programme.at_most(share, total)
            programme.at_most(total, share)

        hold([True] * len(sets), 1.0)
        for option, built in enumerate(self._built):
            hold([option in wires for wires in sets], built[:stages])
        return np.broadcast_to(in_use, (years, len(sets)))

    def _add_stages(self, number: int) -> list[tuple[float, Affine, Affine]]:
        """A battery works only in the years in which it stands. Returns its sizes: price, as built, and by year."""
        assert self._formulation is not None
        assert self._model is not None
        programme = self._programme
        battery = self._formulation.batteries[number]
        asset = battery.asset
        ratings = battery.ratings
        objective = self._model.problem.objective
        prices = objective.prices(asset.cells)
        standing = self._standing_batteries[number]
        programme.at_most(standing, battery.built)
        programme.at_most(battery.built, standing[-1:])

        def by_year(size: Affine, most: float) -> Affine:
            """The size while it stands, and 0 before."""
            in_year = programme.variables(np.zeros(len(standing)), (0.0, most), most or 1.0)
            programme.at_most(in_year[:-1], in_year[1:])
            programme.at_most(in_year, size)
            programme.at_most(in_year, most * standing)
            programme.at_most(size - most * (1 - standing), in_year)
            return in_year

        year = self._sketch.year_of_step
        kw = by_year(ratings.kw, asset.kw[1])
        kwh = by_year(ratings.kwh, asset.kwh[1])
        kva = by_year(ratings.kva, asset.most_kva) if asset.kva else kw
        operation = battery.operation
        idle_share = 0.0 if asset.soc_start is None else asset.soc_start - asset.cells.soc_min
        programme.at_most(operation.charge_kw + operation.discharge_kw, kw[year])
        programme.at_most(operation.end_kwh, asset.cells.window * kwh[year] + idle_share * (ratings.kwh - kwh[year]))
        if asset.reactive:
            for sign in (1, -1):
                programme.at_most(sign * battery.power(PowerKind.REACTIVE), kva[year])
        sizes = [
            (prices.per_kw, ratings.kva, kva),
            (prices.per_kwh, ratings.kwh, kwh),
            (self._model.site_cost(number), battery.built, standing),
        ]
        for units, count in zip(asset.units, ratings.units, strict=True):
            sizes.append((objective.quotes.per_unit[units.product], count, by_year(count, units.most)))
        return sizes

    def _pay_for_options(self, share: float) -> Affine:
        """Pay a `share` of their prices and of what they add to the running costs. Returns the latter, by year."""
        programme = self._programme
        sketch = self._sketch
        together = np.sum if self._in_use is None else np.max
        swing = max(float(together(np.abs(cuts.saving)) + np.abs(cuts.offset).sum()) for cuts in self._known.costs) + 1
        running = programme.variables(np.zeros(len(sketch.years)), (-swing, swing), swing)
        for cuts in self._known.costs:
            programme.at_most(cuts.offset - self._sum_over_built(cuts.saving, np.arange(len(running))), running)
        programme.pay(share, running)
        for price, built in zip(annual_prices(sketch), self._built, strict=True):
            programme.pay(share * price * sketch.weights, built)
        return running

    def _pay_for_batteries(self) -> None:
        """With all that they earn, and for the years in which they stand."""
        if self._formulation:
            self._formulation.add_costs()
            for price, size, in_year in chain.from_iterable(self._sizes_in_year):
                self._programme.pay(price * self._sketch.weights, in_year - size)

    def _sum_over_built(self, factors: Floats, years: Ints) -> Affine:
        """From `factors` [row, option or set], with what stands in each row's year."""
        if self._in_use is not None:
            return Affine(self._in_use[years], factors, np.zeros(len(years)))
        if not self._built:
            return Affine.of(np.zeros(len(years)))
        return weighted_sum(factors, [built[years] for built in self._built])

    def _years(self, cuts: LimitCuts) -> Ints:
        return self._sketch.year_of_step[cuts.rows.steps]

    def _at_rest(self, cuts: LimitCuts) -> Affine:
        """The excess without the powers."""
        return cuts.offset - self._sum_over_built(cuts.relief, self._years(cuts))

    def _excess(self, cuts: LimitCuts) -> Affine:
        """With them, and beyond what is tolerated."""
        rows = cuts.rows
        keys = zip(self._years(cuts).tolist(), rows.names, strict=True)
        excess = self._at_rest(cuts) - np.array([self._known.tolerated.get(key, 0.0) for key in keys]) / rows.size
        if self._formulation:
            excess += weighted_sum(rows.slope, [power[rows.steps] for power in self._formulation.open_powers])
        return excess

    def _pay_for_excess(self, cuts: LimitCuts, excess: Affine, price: float) -> Affine:
        """Returns what is left of it."""
        most = np.abs(cuts.offset) + np.abs(cuts.relief).sum(axis=1) + 1.0
        slack = self._programme.variables(cuts.rows.steps, (0.0, most), 1 / _ROW_SCALE)
        self._programme.at_most(_ROW_SCALE * (excess - slack), _ROW_SCALE * TOLERANCE / 2)
        self._programme.pay(price, slack)
        return slack

    def keep_options(self, proposal: Proposal) -> None:
        """Build just those that it has."""
        for option, built in enumerate(self._built):
            stands = int(option in proposal.wires[-1])
            self._programme.at_most(built, stands)
            self._programme.at_most(stands, built)

    def keep_sites(self, proposal: Proposal) -> None:
        """Allow batteries only where it has them."""
        if self._formulation and self._model and self._model.choice:
            for pool, battery in zip(self._model.choice.pools, self._formulation.batteries, strict=True):
                self._programme.at_most(battery.built, sum(each.site in pool.sites for each in proposal.batteries))

    def cheapest(self) -> Proposal | None:
        """The cheapest that keeps every row. None if none was found."""
        for cuts in self._known.limits:
            self._programme.at_most(_ROW_SCALE * self._excess(cuts), _ROW_SCALE * TOLERANCE / 2)
        running = self._pay_for_options(share=1.0)
        self._pay_for_batteries()
        stake = max(float(annual_prices(self._sketch).sum()), _LEAST_STAKE)
        idle_cost = self._model.idle_cost if self._model else 0.0
        solution = self._solve(stake, reference=idle_cost)
        if not solution.exists:
            return None
        tokens = self._formulation.tokens(solution) if self._formulation else 0.0
        return self._read(solution, solution(running), solution.objective - tokens - idle_cost)

    def closest(self) -> Proposal | None:
        """The one with the least summed excess and harm, and of those the one with the cheapest options."""
        programme = self._programme
        slacks = [self._pay_for_excess(cuts, self._excess(cuts), price=1.0) for cuts in self._known.limits]
        for cuts in self._known.harm:
            today = cuts.rows.anchor.today[self._years(cuts), cuts.rows.elements]
            self._pay_for_excess(cuts, self._at_rest(cuts) - today, _HARM_BESIDE_EXCESS)
        share = _COST_BESIDE_EXCESS * NEGLIGIBLE / max(annual_prices(self._sketch).sum(), _LEAST_STAKE)
        running = self._pay_for_options(share)
        for battery in self._formulation.batteries if self._formulation else ():
            for extent in battery.extents():
                programme.pay(_COST_BESIDE_EXCESS * NEGLIGIBLE, extent)
        solution = self._solve(NEGLIGIBLE)
        if not solution.exists:
            return None
        missed: dict[tuple[int, Name], float] = {}
        for cuts, slack in zip(self._known.limits, slacks, strict=True):
            left = solution(slack)
            keys = zip(self._years(cuts).tolist(), cuts.rows.names, strict=True)
            for key, amount in compress(zip(keys, left * cuts.rows.size, strict=True), left > TOLERANCE / 10):
                missed[key] = max(amount, missed.get(key, 0.0))
        return replace(self._read(solution, solution(running), cost=np.inf), missed=missed)

    def _solve(self, stake: float, reference: float = 0.0) -> Solution:
        branching = branching_of(self._sketch)._replace(reference=reference)
        try:
            return self._programme.solve_whole(stake, branching)
        except SolverError as error:
            raise ComputationError(
                f"{self._sketch.networks.case.label}: HiGHS did not finish choosing the reinforcements in "
                f'{branching.seconds:g} s. Try effort = "thorough" in [plan], or fewer options or candidate sites.'
            ) from error

    def _read(self, solution: Solution, running_costs: Floats, cost: float) -> Proposal:
        stands = [solution(built) > 0.5 for built in self._built]
        wires = tuple(
            frozenset(option for option, by_year in enumerate(stands) if by_year[place])
            for place in range(len(self._sketch.years))
        )
        if not self._formulation:
            return Proposal(wires, (), np.zeros((len(self._sketch), 0)), running_costs, cost)
        return Proposal(wires, self._batteries(solution), self._formulation.powers(solution), running_costs, cost)

    def _batteries(self, solution: Solution) -> tuple[Staged, ...]:
        assert self._formulation is not None
        assert self._model is not None
        design = self._formulation.design(solution)
        staged = []
        for number, battery in enumerate(design.batteries):
            assert self._model.choice is not None
            if not battery.is_built:
                continue
            place = int(solution(self._standing_batteries[number]).argmax()) if self._staged else 0
            sites = self._model.choice.pools[number].sites[
                : round(solution(self._formulation.batteries[number].built).item())
            ]
            staged += [Staged(battery.scaled(1 / len(sites)), site, place) for site in sites]
        return tuple(sorted(staged, key=lambda each: (each.place, each.site)))


def branching_of(sketch: Sketch) -> Branching:
    """When HiGHS is to stop."""
    effort = sketch.effort
    return Branching(effort.wires_nodes, effort.gap, effort.choice_seconds)


def annual_prices(sketch: Sketch) -> Floats:
    """By option, what it adds to the objective while it stands."""
    scenario = sketch.networks.case.scenario
    project = Project.of(scenario)
    return scenario.objective.years * np.array([project.rent(option) for option in sketch.networks.offer.options])
