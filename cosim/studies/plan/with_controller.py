"""Size batteries for the controller that will really run them. Every candidate is a whole co-simulation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # loads its subpackages on first use, which spares most plans a second
from pymoo.optimize import minimize as run_pymoo
from pymoo.problems.functional import FunctionalProblem

from cosim.agents.recording import Recording
from cosim.assessment.limits.rules import UNSOLVED
from cosim.planning.planner import best_anywhere
from cosim.problem.progress import Progress, silent
from cosim.problem.results import Found, SizingResult, best_by_sites
from cosim.problem.score import NO_SCORE, Score
from cosim.scenario.schema.batteries import Plan, tuned
from cosim.scenario.schema.controllers import AnyController
from cosim.search.algorithms import make_algorithm
from cosim.search.encoding import pick
from cosim.storage.design import Design
from cosim.studies.setup.study import Study
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import FlowError

_SITES_TRIED = 12
"""For each battery, evenly spread over the candidates."""
_STARTS_PER_VARIABLE, _POLISHES_PER_VARIABLE = 16, 30
"""Co-simulations."""
_SIMPLEX_EDGE = 0.1
_PROBE_SHARE = 0.02
"""Of the largest battery: one that works, and so has a best site, even if none pays."""
_MOST_PASSES, _SAME_SOC = 3, 0.005
"""A run is repeated from the charge that it ended with, until that is so near to where it began."""
_FINALISTS = 6


class _Candidate(NamedTuple):
    """Batteries with their controllers, and the state of charge that they first start from."""

    design: Design
    chain: list[AnyController]
    soc: float


class _Measured(NamedTuple):
    """What the checkpoint keeps of a candidate."""

    score: Score
    soc: float
    """That its run ended with."""


class ControlledSearch:
    """Genes in [0, 1]: each battery's kW, kWh (or duration) and perhaps kVA, then the controller's tuned settings."""

    def __init__(self, study: Study, settings: Plan, seed: int, progress: Progress) -> None:
        self._study = study
        self._settings = settings
        self._seed = seed
        self._progress = progress
        self.winner = study.baseline.without_change(study.case)
        self._best = study.score(self.winner)
        self._per_grade = 10 * (abs(self._best.cost) + 1)
        """More than any plan can save."""
        self._best_candidate: _Candidate | None = None
        self._found: list[SizingResult] = []
        self._history: list[tuple[int, Score]] = []
        self._sites_tried: set[int] = set()
        self._budget = 1
        self._soc = sum(settings.soc_limits) / 2

    def run(self) -> Found:
        """Search, and leave the replay of the best plan in `winner`."""
        settings = self._settings
        batteries = settings.batteries
        if settings.allocation is not None:
            batteries = len(settings.allocation)
            self._best = NO_SCORE  # they are built whether they pay or not
        if batteries and self._study.asset.can_be_built:
            search = self._from_the_ideal if settings.algorithm == "lp" else self._by_metaheuristic
            search(batteries)
        if self._best_candidate:
            self.winner, _ = self._periodic(self._best_candidate)
        return Found(finalists=self._found, sites_tried=len(self._sites_tried), history=self._history)

    def _size_genes(self, batteries: int) -> int:
        asset = self._study.asset
        each = 0 if self._settings.allocation else 2
        if asset.kva:
            each += 1
        return each if asset.uniform else each * batteries

    def _from_the_ideal(self, batteries: int) -> None:
        """Start at the sites that are best under an ideal schedule. Size there, try other sites, and size again."""
        sites = self._first_sites(batteries)
        size_genes = self._size_genes(len(sites))
        variables = size_genes + len(self._settings.tune)
        self._budget = (_STARTS_PER_VARIABLE + 2 * _POLISHES_PER_VARIABLE) * variables + _SITES_TRIED * len(sites) + 1
        starts = np.zeros((1, 0))
        if variables:
            starts = scipy.stats.qmc.Halton(variables, seed=self._seed).random(_STARTS_PER_VARIABLE * variables)
        starts[:, :size_genes] **= 2  # more samples among the small sizes, where the best usually is
        genes = self._polish(sites, min(starts, key=lambda start: self._merit(sites, start)))
        if self._settings.allocation:
            return
        moved = self._best_sites(sites, genes)
        if moved != sites:
            self._polish(moved, genes)

    def _first_sites(self, batteries: int) -> list[int]:
        problem = self._study.problem
        if not self._settings.allocation:
            probe = self._study.asset.at_least(_PROBE_SHARE)
            ideal = best_anywhere(problem, probe, self._progress, batteries, exactly=True)
            if ideal.finalists:
                return problem.sites_of(ideal.finalists[0].design)
        return list(range(min(batteries, len(problem.ports))))

    def _best_sites(self, sites: list[int], genes: Floats) -> list[int]:
        """Move each battery in turn."""
        merit = self._merit(sites, genes)
        spread = np.linspace(0, len(self._study.problem.ports) - 1, _SITES_TRIED)
        others = np.unique(spread.round().astype(int)).tolist()
        for battery in range(len(sites)):
            for site in others:
                if site in sites:
                    continue
                moved = [*sites[:battery], site, *sites[battery + 1 :]]
                merit_there = self._merit(moved, genes)
                if merit_there < merit:
                    sites = moved
                    merit = merit_there
        return sites

    def _polish(self, sites: Sequence[int], genes: Floats) -> Floats:
        if not len(genes):
            return genes
        edges = np.where(genes > 1 - 2 * _SIMPLEX_EDGE, -_SIMPLEX_EDGE, _SIMPLEX_EDGE)
        options = {
            "maxfev": _POLISHES_PER_VARIABLE * len(genes),
            "initial_simplex": np.vstack([genes, genes + np.diag(edges)]),
            "xatol": 1e-3,
            "fatol": np.inf,
        }
        bounds = [(0, 1)] * len(genes)
        return scipy.optimize.minimize(
            lambda point: self._merit(sites, point), genes, method="Nelder-Mead", bounds=bounds, options=options
        ).x

    def _by_metaheuristic(self, batteries: int) -> None:
        """A gene for each battery's site comes before the others."""
        settings = self._settings
        self._budget = settings.population * settings.iterations

        def merit(genes: Floats) -> float:
            if settings.allocation:
                return self._merit(range(batteries), genes[batteries:])
            return self._merit(pick(genes[:batteries], len(self._study.problem.ports)).tolist(), genes[batteries:])

        variables = batteries + self._size_genes(batteries) + len(settings.tune)
        box = FunctionalProblem(variables, [merit], xl=0.0, xu=1.0)
        algorithm = make_algorithm(settings.algorithm, settings.population, settings.options_for(settings.algorithm))
        run_pymoo(box, algorithm, ("n_eval", self._budget), seed=self._seed, copy_algorithm=False)

    def _merit(self, sites: Sequence[int], genes: Floats) -> float:
        """One number that ranks as the score does."""
        self._progress("Sizing for the controller", len(self._history) / self._budget)
        problem = self._study.problem
        candidate = self._decode(sites, genes)
        score, self._soc = problem.evaluator.workers.remember(
            _Measured, lambda: (list(sites), genes, candidate.soc), lambda: self._measure(candidate)
        )
        self._sites_tried.update(sites)
        self._found = best_by_sites([*self._found, problem.as_given(candidate.design, score)])[:_FINALISTS]
        if score.beats(self._best):
            self._best = score
            self._best_candidate = candidate
        self._history.append((len(self._history) + 1, self._best))
        return score.cost + score.grade * self._per_grade

    def _decode(self, sites: Sequence[int], genes: Floats) -> _Candidate:
        settings = self._settings
        asset = self._study.asset
        idle = self._study.problem.idle([asset] * len(sites), sites)
        size_genes, tuning_genes = np.split(genes, [self._size_genes(len(sites))])
        shares = size_genes.reshape(-1, 1 if asset.uniform else len(sites))
        shares = np.broadcast_to(shares, (len(shares), len(sites)))
        kw, kwh = self._sizes(shares, idle.buses)
        kva = kw
        if asset.kva:
            most_kva = [asset.at(bus).most_kva for bus in idle.buses]
            kva = np.maximum(np.minimum(np.interp(shares[-1], (0, 1), asset.kva), most_kva), kw)
        design = idle.with_batteries(
            replace(battery, kw=float(kw[number]), kwh=float(kwh[number]), kva=float(kva[number]))
            for number, battery in enumerate(idle.batteries)
        )
        spans = zip(settings.tune.items(), tuning_genes, strict=True)
        values = {key: float(np.interp(gene, (0, 1), span)) for (key, span), gene in spans}
        return _Candidate(design.built(), tuned(settings.controller or [], values), self._soc)

    def _sizes(self, shares: Floats, buses: list[str]) -> tuple[Floats, Floats]:
        """The kW and the kWh of each battery, from its genes [gene, battery]."""
        asset = self._study.asset
        if self._settings.allocation:
            given = [
                size if isinstance(size, list) else [size, asset.kwh[1]] for size in self._settings.allocation.values()
            ]
            kw, kwh = np.array(given, float).T
            return kw, kwh
        kw = np.interp(shares[0], (0, 1), asset.kw)
        kwh = np.interp(shares[1], (0, 1), asset.kwh)
        if asset.hours:
            hours = np.array(asset.hours)[pick(shares[1], len(asset.hours))]
            kw = np.clip(kw, asset.kwh[0] / hours, asset.kwh[1] / hours)
            kwh = kw * hours
        return asset.nearest_built(kw, kwh, np.array(buses)) if asset.units or asset.caps else (kw, kwh)

    def _measure(self, candidate: _Candidate) -> _Measured:
        try:
            recording, soc = self._periodic(candidate)
        except FlowError:
            return _Measured(Score(UNSOLVED, 0.0), candidate.soc)
        return _Measured(self._study.score(recording), soc)

    def _periodic(self, candidate: _Candidate) -> tuple[Recording, float]:
        """Start from the charge that the run ends with, so that a full battery at the start is no free gift."""
        design = candidate.design
        given_soc = self._settings.soc_initial
        installed = len(self._study.case.scenario.battery)
        socs = np.full(len(design.batteries), candidate.soc if given_soc is None else given_soc)
        for _ in range(_MOST_PASSES):
            charged = design.with_batteries(
                replace(battery, start_kwh=np.full(design.steps, soc * battery.kwh))
                for battery, soc in zip(design.batteries, socs, strict=True)
            )
            recording = self._study.replay(charged, "", candidate.chain, silent)
            ends = recording.batteries["soc"][installed:, -1]
            if given_soc is not None or np.abs(ends - socs).max(initial=0.0) < _SAME_SOC:
                break
            socs = ends
        return recording, float(socs.mean()) if len(socs) else candidate.soc
