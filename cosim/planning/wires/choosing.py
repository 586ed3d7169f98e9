"""Choose the options, the batteries and their years: solve the programme, try its answer, add cuts, and solve again."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from cosim.planning.model.axes import Axes
from cosim.planning.model.local_model import Choice, LocalModel
from cosim.planning.model.pools import Pool, pooled
from cosim.planning.model.response import sample
from cosim.planning.model.rows import Rows
from cosim.planning.siting.choosing import kinds_of_site
from cosim.planning.wires.by_set import SetEffects, all_sets, sets_near
from cosim.planning.wires.cuts import BrokenRows, Effects, LimitCuts
from cosim.planning.wires.offer import NO_WIRES, Wires
from cosim.planning.wires.programme import Knowledge, Proposal, WiresProgramme, branching_of
from cosim.planning.wires.readings import Name, Readings
from cosim.planning.wires.sketch import Sketch
from cosim.planning.wires.trial import Trial
from cosim.problem.assets.battery import BatteryAsset
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError

_log = logging.getLogger(__name__)
_SPACING = 0.01
"""Of each power's reach, for the slope of the cost."""
_STAGES_OF_A_KIND = 2
"""Batteries that may be built at one kind of site in different years, where the programme can afford them."""
_MOST_MOVES = 4
"""From one choice to the best of the sets near it."""


@dataclass(frozen=True)
class Means:
    """What a choice may use."""

    options: bool
    batteries: tuple[BatteryAsset, ...]
    """One asset for all of them, or one for each that `plan.allocation` gives. Empty for none."""
    staged: bool
    hopeful: tuple[Wires, ...] = ()
    """Sets that are known to do well without batteries."""


@dataclass(frozen=True)
class Chosen:
    """A choice that the power flows on the sketch bear out, unless it says otherwise."""

    proposal: Proposal
    set_aside: frozenset[tuple[int, Name]]
    """The elements that nothing was found to cure, each after its year's place."""
    has_settled: bool


def choose_wires(effects: Effects, means: Means) -> Chosen:
    """The cheapest options and batteries that keep the limits on the sketch, or else come closest."""
    return _Search(effects, means).run()


class _Search:
    def __init__(self, effects: Effects, means: Means) -> None:
        self._effects = effects
        self._means = means
        self._sketch = sketch = effects.sketch
        self._networks = sketch.networks
        self._model = _local_model(sketch, means)
        self._known = Knowledge()
        self._by_set: SetEffects | None = None
        self._priced: set[Wires] = set()
        self._run_whole: set[tuple[Wires, int]] = set()
        self._tried_for_harm: set[Wires] = set()
        self._stretched: Proposal | None = None
        """The last that came closest, if it took batteries. HiGHS needs minutes to find other sites that do as well."""

    def run(self) -> Chosen:
        """Among all the sets if they are few. Otherwise by option, and then among the sets near that choice."""
        sketch = self._sketch
        with_powers = self._model is not None
        sets = all_sets(sketch, with_powers) if self._means.options else [NO_WIRES]
        if sets:
            self._choose_among(sets)
        else:
            self._price(NO_WIRES)
        axes = len(self._model.axes) if self._model else 0
        years = len(sketch.years)
        nothing = Proposal((NO_WIRES,) * years, (), np.zeros((len(sketch), axes)), np.zeros(years), cost=0.0)
        self._learn_whole_runs(nothing)
        self._cut_limits(nothing)
        chosen = self._settle()
        tried: set[Wires] = set(chosen.proposal.wires) | {NO_WIRES}
        for _ in range(0 if sets else _MOST_MOVES):
            near = sets_near(sketch, [*self._means.hopeful, *chosen.proposal.wires], with_powers)
            if chosen.has_settled and tried.issuperset(near):
                break
            tried.update(near)
            self._choose_among(near)
            nearby = self._settle()
            if chosen.has_settled and not nearby.has_settled:
                break
            chosen = nearby
        return chosen

    def _choose_among(self, sets: list[Wires]) -> None:
        """Keep the rows so far, each now with the relief that these sets give."""
        self._by_set = by_set = SetEffects(self._effects, sets)
        limits = [by_set.limit_cuts(cuts.rows) for cuts in self._known.limits]
        self._known = Knowledge(by_set.sets, limits, [by_set.cost_cuts()])
        self._tried_for_harm.clear()
        self._stretched = None

    def _settle(self) -> Chosen:
        rounds = self._sketch.effort.wires_rounds
        for number in range(rounds):
            self._networks.progress("Choosing the reinforcements", number / rounds)
            proposal = self._propose()
            rows = sum(len(cuts.offset) for cuts in self._known.limits)
            built = [sorted(wires) for wires in proposal.wires], [each.place for each in proposal.batteries]
            _log.info("With %d rows, for %.0f: options %s, batteries from %s", rows, proposal.cost, *built)
            if has_settled := self._is_borne_out(proposal):
                break
        return Chosen(proposal, frozenset(self._known.tolerated), has_settled)

    def _programme(self, known: Knowledge, staged: bool = False) -> WiresProgramme:
        return WiresProgramme(self._sketch, self._model, known, staged=staged, with_options=self._means.options)

    def _closest(self) -> Proposal | None:
        """It is built at the start, since waiting saves only money.

        Loads grow or fall steadily, so the first and the last year settle the options and the sites. That spares
        HiGHS most of a slow programme.
        """
        known = self._known
        programme = self._programme(known)
        last = len(self._sketch.years) - 1
        if self._model and last > 1:
            is_at_an_end = np.isin(self._sketch.year_of_step, (0, last))
            at_the_ends = [cuts.at(is_at_an_end[cuts.rows.steps]) for cuts in known.limits]
            limits = [cuts for cuts in at_the_ends if len(cuts.offset)]
            if rough := self._programme(replace(known, limits=limits)).closest():
                programme.keep_options(rough)
                programme.keep_sites(rough)
        return programme.closest()

    def _propose(self) -> Proposal:
        programme = self._programme(self._known, self._means.staged)
        if self._means.staged and self._stretched:
            programme.keep_sites(self._stretched)
        proposal = programme.cheapest() or self._closest()
        if proposal is None:
            raise ComputationError(
                f"{self._networks.case.label}: HiGHS found no choice of reinforcements, not even one that breaks the "
                'limits. Check that the batteries can keep their own limits, or try effort = "thorough" in [plan].'
            )
        return proposal

    def _is_borne_out(self, proposal: Proposal) -> bool:
        """Try a proposal in the networks that it makes, and learn from all that it gets wrong."""
        if unusable := [wires for wires in dict.fromkeys(proposal.wires) if not self._sketch.is_usable(wires)]:
            self._known.banned += unusable
            return False
        if proposal.missed:
            self._learn_whole_runs(proposal)
            if not self._cut_harm(proposal):
                self._set_aside(proposal)
            return False
        understates_cost = not self._by_set and self._cut_costs(proposal)
        if self._cut_limits(proposal) or understates_cost:
            return False
        return not (self._learn_whole_runs(proposal) and self._cut_limits(proposal))

    def _price(self, wires: Wires) -> None:
        self._priced.add(wires)
        self._known.costs.append(self._effects.cost_cuts(self._networks[wires]))

    def _cut_costs(self, proposal: Proposal) -> bool:
        """Returns whether the programme took the running costs of its networks for noticeably less than they are."""
        costs = self._sketch.running_costs
        as_it_is = costs(self._networks.as_it_is)
        true = np.array(
            [(costs(self._networks[wires]) - as_it_is)[place] for place, wires in enumerate(proposal.wires)]
        )
        understated = np.nan_to_num(true - proposal.running_costs)
        unpriced = {wires for wires, by in zip(proposal.wires, understated, strict=True) if by > 0} - self._priced
        if not unpriced or understated.sum() <= self._sketch.effort.gap * abs(proposal.cost):
            return False
        for wires in sorted(unpriced, key=sorted):
            self._price(wires)
        return True

    def _learn_whole_runs(self, proposal: Proposal) -> bool:
        """For the first and last year of each network, and all without options. Returns whether any is new."""
        if self._sketch.has_every_step and not self._networks.case.network.controls:
            return False
        sets = proposal.wires
        due = {
            (wires, place)
            for place, wires in enumerate(sets)
            if not wires or sets[place - 1 : place] != (wires,) or sets[place + 1 : place + 2] != (wires,)
        }
        new = due - self._run_whole
        for wires, place in new:
            self._effects.readings(self._networks[wires]).learn_whole_run(place)
        self._run_whole |= new
        return bool(new)

    def _trials(self, proposal: Proposal) -> Iterator[tuple[Readings, Trial]]:
        """Each network of a proposal, at the steps at which it stands."""
        for wires in dict.fromkeys(proposal.wires):
            places = [place for place, each in enumerate(proposal.wires) if each == wires]
            steps = np.flatnonzero(np.isin(self._sketch.year_of_step, places))
            readings = self._effects.readings(self._networks[wires])
            yield readings, Trial(self._sketch, self._model, readings, steps, proposal.powers[steps])

    def _cut(self, broken: list[BrokenRows], known: list[LimitCuts]) -> bool:
        """Returns whether there are any."""
        known += map((self._by_set or self._effects).limit_cuts, broken)
        return bool(broken)

    def _cut_limits(self, proposal: Proposal) -> bool:
        """Returns whether any limit is broken."""
        trials = self._trials(proposal)
        broken = [rows for readings, trial in trials for rows in trial.broken(self._tolerated(readings))]
        return self._cut(broken, self._known.limits)

    def _cut_harm(self, closest: Proposal) -> bool:
        """Returns whether its options turn out to take something further beyond a limit."""
        if closest.wires[0] in self._tried_for_harm:
            return False
        self._tried_for_harm.add(closest.wires[0])
        return self._cut([rows for _, trial in self._trials(closest) for rows in trial.harmed()], self._known.harm)

    def _tolerated(self, readings: Readings) -> Floats:
        """[year, element], as an excess in one network."""
        tolerated = np.zeros(readings.unseen.shape)
        for (place, name), amount in self._known.tolerated.items():
            if name in readings.place_of:
                tolerated[place, readings.place_of[name]] = amount
        return tolerated / readings.size

    def _set_aside(self, closest: Proposal) -> None:
        """Ask no more of what cannot be cured than the closest options give, so that no battery is bought for it."""
        self._stretched = closest if closest.batteries else None
        for key, amount in closest.missed.items():
            self._known.tolerated[key] = self._known.tolerated.get(key, 0.0) + amount
        for _, trial in self._trials(closest):
            for key, amount in trial.incurable(closest.missed).items():
                self._known.tolerated[key] = max(amount, self._known.tolerated.get(key, 0.0))


def _local_model(sketch: Sketch, means: Means) -> LocalModel | None:
    """The batteries and the PV, on the feeder as it is. None if there are neither."""
    problem = sketch.for_batteries()
    pools = _pools(sketch, means)
    assets = [replace(pooled(pool.asset, len(pool.sites)), own_starts=True) for pool in pools]
    if not assets and not problem.other_assets:
        return None
    axes = Axes(problem, assets)
    nothing = problem.idle(assets, [pool.sites[0] for pool in pools])
    response = sample(problem, axes, nothing, problem.outcome(nothing), _SPACING, curved=False)
    settings = problem.case.scenario.plan
    most = len(settings.allocation or ()) or settings.batteries
    return LocalModel(
        problem=problem,
        batteries=assets,
        response=replace(response, tap_slopes=[]),
        rows=Rows.none(len(axes)),
        margins=np.zeros(0),
        spacing=_SPACING,
        peak_prices=np.zeros(problem.steps),
        choice=Choice(pools, most, branching_of(sketch)) if pools else None,
    )


def _pools(sketch: Sketch, means: Means) -> list[Pool]:
    """The kinds of site. Where each battery has a year of its own, each site is a pool of its own."""
    problem = sketch.last_year
    settings = problem.case.scenario.plan
    if not means.batteries:
        return []
    if settings.allocation:
        return [Pool([site], asset) for site, asset in enumerate(means.batteries)]
    asset = means.batteries[0]
    batteries = min(settings.batteries, len(problem.ports))
    pools = kinds_of_site(problem, asset, batteries, np.zeros(0, np.int64), problem.idle(), steps=len(sketch))
    if not means.staged:
        return pools
    # One that does not stand yet must be able to rest.
    cells = replace(asset.cells, retention=1.0, auxiliary_kw_per_kwh=0.0)
    single = ([Pool([site], replace(pool.asset, cells=cells)) for site in pool.sites] for pool in pools)
    in_turn = [pool for rank in zip_longest(*single) for pool in rank if pool is not None]
    affordable = min(_STAGES_OF_A_KIND * len(pools), sketch.effort.choice_size // len(sketch))
    return in_turn[: max(len(pools), batteries, affordable)]
