"""Size batteries for the controller that will really run them. Every candidate is a whole co-simulation."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy  # loads its subpackages on first use, which spares most plans a second
from pymoo.optimize import minimize as run_pymoo
from pymoo.problems.functional import FunctionalProblem

from cosim.agents.recording import Recording
from cosim.assessment.limits.rules import UNSOLVED
from cosim.planning.planner import best_anywhere
from cosim.scenario.batteries import Plan, tuned
from cosim.scenario.controllers import AnyController
from cosim.search.algorithms import make_algorithm
from cosim.search.encoding import pick
from cosim.search.problem import Finalist, Found, Progress, Score, ranked, silent
from cosim.storage.plans import Plans
from cosim.studies.study import Study
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import FlowError

_SITES_TRIED = 12
_PER_VARIABLE = 30
_MOST_PASSES = 3


class ControlledSearch:
    """Genes in [0, 1]: each battery's kW, kWh (or duration) and perhaps kVA, then the controller's tuned settings."""

    def __init__(self, study: Study, settings: Plan, seed: int, progress: Progress) -> None:
        self._study, self._settings, self._seed, self._progress = study, settings, seed, progress
        self.winner = study.baseline.without_change(study.case)
        self._best = study.score(self.winner)
        self._per_violation = 10 * (abs(self._best.cost) + 1)
        self._found: list[Finalist] = []
        self._history: list[tuple[int, Score]] = []
        self._tried: set[int] = set()
        self._budget = 1
        self._best_trial: Callable[[], tuple[Recording, float]] | None = None
        self._soc = sum(settings.soc_limits) / 2

    def run(self) -> Found:
        """Search, and leave the replay of the best plan in `winner`."""
        study, settings = self._study, self._settings
        count = len(settings.allocation) if settings.allocation is not None else settings.batteries
        if settings.allocation is not None:
            self._best = Score(np.inf, np.inf)
        if count and study.spec.kw[1] and study.spec.kwh[1]:
            (self._from_the_ideal if settings.algorithm == "lp" else self._by_metaheuristic)(count)
        if self._best_trial:
            self.winner = self._best_trial()[0]
        return Found(ranked(self._found, distinct=True), len(self._tried), self._history)

    def _size_genes(self, count: int) -> int:
        spec = self._study.spec
        return (2 * (not self._settings.allocation) + bool(spec.kva)) * (1 if spec.uniform else count)

    def _from_the_ideal(self, count: int) -> None:
        """Start at the sites that are best under an ideal schedule. Size there, try other sites, and size again."""
        study, given = self._study, self._settings.allocation
        ideal = (
            []
            if given
            else best_anywhere(study.problem, study.spec.at_least(0.02), self._progress, count, True).finalists
        )
        sites = ideal[0].plan.sites[0].tolist() if ideal else list(range(min(count, len(study.problem.ports))))
        size = self._size_genes(len(sites)) + len(self._settings.tune)
        self._budget = 16 * size + 2 * _PER_VARIABLE * size + _SITES_TRIED * len(sites) + 1
        # Squaring puts more samples among the small sizes, where the best usually is.
        starts = scipy.stats.qmc.Halton(size, seed=self._seed).random(16 * size) if size else np.zeros((1, 0))
        starts[:, : self._size_genes(len(sites))] **= 2
        genes = self._polish(sites, min(starts, key=lambda start: self._merit(sites, start)))
        if given:
            return
        merit, moved = self._merit(sites, genes), False
        others = np.unique(np.linspace(0, len(study.problem.ports) - 1, _SITES_TRIED).round().astype(int)).tolist()
        for k in range(len(sites)):
            for trial in ([*sites[:k], site, *sites[k + 1 :]] for site in others if site not in sites):
                if (trial_merit := self._merit(trial, genes)) < merit:
                    sites, merit, moved = trial, trial_merit, True
        if moved:
            self._polish(sites, genes)

    def _polish(self, sites: Sequence[int], genes: Floats) -> Floats:
        if not len(genes):
            return genes
        simplex = np.vstack([genes, genes + np.diag(np.where(genes > 0.8, -0.1, 0.1))])
        options = {"maxfev": _PER_VARIABLE * len(genes), "initial_simplex": simplex, "xatol": 1e-3, "fatol": np.inf}
        bounds = [(0, 1)] * len(genes)
        return scipy.optimize.minimize(
            lambda point: self._merit(sites, point), genes, method="Nelder-Mead", bounds=bounds, options=options
        ).x

    def _by_metaheuristic(self, count: int) -> None:
        settings, choices = self._settings, len(self._study.problem.ports)
        self._budget = settings.population * settings.iterations

        def merit(genes: Floats) -> float:
            return self._merit(
                range(count) if settings.allocation else pick(genes[:count], choices).tolist(), genes[count:]
            )

        box = FunctionalProblem(count + self._size_genes(count) + len(settings.tune), [merit], xl=0.0, xu=1.0)
        algorithm = make_algorithm(settings.algorithm, settings.population, settings.options_for(settings.algorithm))
        run_pymoo(box, algorithm, ("n_eval", self._budget), seed=self._seed, copy_algorithm=False)

    def _merit(self, sites: Sequence[int], genes: Floats) -> float:
        """One number that ranks as the score does."""
        self._progress("Sizing for the controller", len(self._history) / self._budget)
        score = self._try(sites, genes)
        self._history.append((len(self._history) + 1, self._best))
        return score.cost + score.rank[0] * self._per_violation

    def _try(self, sites: Sequence[int], genes: Floats) -> Score:
        study, spec, settings = self._study, self._study.spec, self._settings
        plan = study.problem.idle([spec] * len(sites), sites)
        buses = [plan.ports[site].bus for site in sites]
        sizes, tuning = np.split(genes, [self._size_genes(len(sites))])
        sizes = sizes.reshape(-1, 1 if spec.uniform else len(sites))
        if settings.allocation:
            for k, size in enumerate(settings.allocation.values()):
                plan.kw[0, k], plan.kwh[0, k] = size if isinstance(size, list) else (size, spec.kwh[1])
        else:
            kw, second = sizes[:2]
            plan.kw[0], plan.kwh[0] = np.interp(kw, (0, 1), spec.kw), np.interp(second, (0, 1), spec.kwh)
            if spec.hours:
                hours = np.array(spec.hours)[pick(second, len(spec.hours))]
                plan.kw[0] = np.clip(plan.kw[0], spec.kwh[0] / hours, spec.kwh[1] / hours)
                plan.kwh[0] = plan.kw[0] * hours
            if spec.units or spec.caps:
                plan.kw[0], plan.kwh[0] = spec.nearest_built(plan.kw[0], plan.kwh[0], np.array(buses))
        plan.kva[0] = plan.kw[0]
        if spec.kva:
            kva = np.minimum(np.interp(sizes[-1], (0, 1), spec.kva), [spec.at(bus).most_kva for bus in buses])
            plan.kva[0] = np.maximum(kva, plan.kw[0])
        values = {
            key: float(np.interp(gene, (0, 1), span))
            for (key, span), gene in zip(settings.tune.items(), tuning, strict=True)
        }
        self._tried.update(sites)
        plan = plan.built()
        trial = partial(self._periodic, plan, tuned(settings.controller or [], values), self._soc)

        def measure() -> list[float]:
            try:
                recording, soc = trial()
            except FlowError:
                return [UNSOLVED, 0.0, self._soc]
            return [*study.score(recording), soc]

        violation, cost, self._soc = study.problem.workers.remember(lambda: (list(sites), genes, self._soc), measure)
        score = Score(violation, cost)
        self._found = ranked([*self._found, Finalist(score, plan)], distinct=True)[:6]
        if score.beats(self._best):
            self._best, self._best_trial = score, trial
        return score

    def _periodic(self, plan: Plans, chain: list[AnyController], soc: float) -> tuple[Recording, float]:
        """Start from the charge that the run ends with, so that a full battery at the start is no free gift."""
        fixed, known = self._settings.soc_initial, len(self._study.case.scenario.battery)
        socs = np.full(len(plan.cells), soc if fixed is None else fixed)
        plan = plan.take([0])
        for _ in range(_MOST_PASSES):
            plan.start_kwh[0, :, 0] = socs * plan.kwh[0]
            recording = self._study.replay(plan, "", chain, silent)
            ends = recording.batteries["soc"][known:, -1]
            if fixed is not None or not len(ends) or np.abs(ends - socs).max() < 0.005:
                break
            socs = ends
        return recording, float(socs.mean()) if len(socs) else soc
