"""The default planner against our nine metaheuristics at each paper's budget, and against trying all pairs."""

import sys
from itertools import combinations
from time import perf_counter

from common import print_table

import cosim
from cosim.planning.refinement import refine
from cosim.scenario.loading import load_case
from cosim.search.algorithms import OURS
from cosim.search.problem import ranked, silent
from cosim.studies.study import Study

STUDIES = (
    *("pompern2023-33", "pompern2023-69", "wong2019", "wong2019:two", "wong2019-pv", "wong2019-pv:two"),
    *(f"zhang2023-balanced:{case}" for case in ("2a", "2b", "3a", "3b")),
    *(f"zhang2023-unbalanced:{case}" for case in ("5a", "5b", "6a", "6b")),
    "zhangwang2022",
)


def against_metaheuristics(target: str) -> list[object]:
    run = cosim.benchmark(target, algorithms=["lp", *OURS], runs=1, workers=2)
    runs = run.tables["runs"].set_index("algorithm")
    ours, best = runs.loc["lp"], runs.drop("lp").sort_values(["violation", "objective"]).iloc[0]
    return [
        target,
        f"{run['benchmark']['evaluations']:,}",
        f"{ours.objective:,.8g}{'' if ours.feasible else ' (infeasible)'}",
        f"{best.objective:,.8g} ({best.name}{'' if best.feasible else ', infeasible'})",
        f"{100 * (ours.objective / best.objective - 1):+z.3f}",
        f"{ours.seconds:.1f} / {best.seconds:.1f}",
    ]


def against_all_pairs() -> list[list[object]]:
    """Two batteries under Pompern's costs. Every pair is sized and dispatched to the end, on its own."""
    changes, started = {"plan": {"batteries": 2}}, perf_counter()
    run = cosim.plan("pompern2023-33", changes=changes)
    middle = perf_counter()
    study = Study(load_case("pompern2023-33", changes), None, silent)
    problem, units = study.problem, [study.unit] * 2
    pairs = list(combinations(range(len(problem.ports)), 2))
    best = ranked([found for pair in pairs if (found := refine(problem, units, problem.idle(units, pair)))])[0]
    cost, buses = best.score.cost, " ".join(problem.ports[site].bus for site in best.plan.sites[0])
    ours = " ".join(battery["bus"] for battery in run["batteries"])
    return [
        ["Default planner", ours, f"{run['objective']['value']:,.0f}", f"{middle - started:.1f}"],
        [f"All {len(pairs)} pairs", buses, f"{cost:,.0f}", f"{perf_counter() - middle:.1f}"],
    ]


def main() -> None:
    header = ["Study", "Budget", "Planner", "Best metaheuristic", "Difference (%)", "Seconds"]
    print_table(header, (against_metaheuristics(target) for target in sys.argv[1:] or STUDIES))
    if not sys.argv[1:]:
        print_table(["Two batteries on ieee33", "Buses", "Cost", "Seconds"], against_all_pairs())


if __name__ == "__main__":
    main()
