"""The default planner against our nine metaheuristics at each paper's budget."""

import sys

from common import print_table

import cosim
from cosim.search.algorithms import OURS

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


def main() -> None:
    header = ["Study", "Budget", "Planner", "Best metaheuristic", "Difference (%)", "Seconds"]
    print_table(header, (against_metaheuristics(target) for target in sys.argv[1:] or STUDIES))


if __name__ == "__main__":
    main()
