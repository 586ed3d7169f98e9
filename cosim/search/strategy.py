"""Run the search that `[plan]` asks for."""

from cosim.scenario.case import Case
from cosim.search.algorithms import make_algorithm
from cosim.search.encoding import FourierEncoding
from cosim.search.metaheuristic import search
from cosim.search.planner import Planner
from cosim.search.problem import Found, Problem, Progress, Unit


def check_algorithm(case: Case) -> None:
    if case.scenario.plan.algorithm != "lp":
        make_algorithm(case.scenario.plan.algorithm, case.scenario.plan.population)


def run_search(problem: Problem, unit: Unit, seed: int, progress: Progress) -> Found:
    settings = problem.case.scenario.plan
    if not unit.kw[1] or not unit.kwh[1]:
        return Found([], 0)
    if settings.algorithm == "lp":
        return Planner(problem, unit, progress).run(settings.batteries)
    encoding = FourierEncoding(problem, unit, settings.batteries, settings.harmonics)
    algorithm = make_algorithm(settings.algorithm, settings.population)
    budget = settings.population * settings.iterations
    return search(problem, encoding, algorithm, budget, seed, lambda done: progress("Searching", done))
