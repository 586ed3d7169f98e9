"""Compare algorithms over their seeded runs."""

import numpy as np
import pandas as pd
from scipy import stats

from cosim.runs.search import RankTest
from cosim_adapters.arrays import Floats


def describe_runs(runs: pd.DataFrame) -> tuple[pd.DataFrame, RankTest]:
    """A row for each algorithm, and the Kruskal–Wallis test of whether they differ at all.

    `runs` has the columns of `runs.csv`. A run that breaks a limit ranks behind all that do not.
    `p_against_best` is the two-sided Mann–Whitney test against the algorithm of the best mean rank, with Holm's
    correction.
    """
    # Costs that agree to nine digits are ties: the rest is the power flow's rounding.
    keys = np.column_stack([runs["violation"].round(6), [float(f"{cost:.9g}") for cost in runs["objective"]]])
    runs = runs.assign(rank=stats.rankdata(np.unique(keys, axis=0, return_inverse=True)[1].ravel()))
    groups = {name: group.sort_values("rank") for name, group in runs.groupby("algorithm", sort=False)}
    table = pd.DataFrame(
        {
            "algorithm": name,
            "best": group["objective"].iloc[0],
            "worst": group["objective"].iloc[-1],
            "mean": group["objective"].mean(),
            "median": group["objective"].median(),
            "std": group["objective"].std(),
            "feasible_runs": int(group["feasible"].sum()),
            "evaluations": round(group["evaluations"].mean()),
            "seconds": group["seconds"].mean(),
            "mean_rank": group["rank"].mean(),
        }
        for name, group in groups.items()
    )
    ranks = [group["rank"].to_numpy() for group in groups.values()]
    leader = int(table["mean_rank"].argmin())
    if len(ranks) == 1:
        p_value = None
    elif runs["rank"].nunique() == 1:
        p_value = 1.0  # the test is not defined where all runs tie
    else:
        p_value = float(stats.kruskal(*ranks).pvalue)
    test = RankTest(name="Kruskal-Wallis", p_value=p_value, best=table["algorithm"].iloc[leader])
    return table.assign(p_against_best=_against_leader(ranks, leader)), test


def _against_leader(ranks: list[Floats], leader: int) -> Floats:
    """For each algorithm, its p-value with Holm's correction. The leader's own is NaN."""
    raw = {index: _mann_whitney(sample, ranks[leader]) for index, sample in enumerate(ranks) if index != leader}
    corrected = np.full(len(ranks), np.nan)
    highest = 0.0
    for place, index in enumerate(sorted(raw, key=raw.__getitem__)):
        tests_left = len(raw) - place
        highest = max(highest, min(tests_left * raw[index], 1.0))
        corrected[index] = highest
    return corrected


def _mann_whitney(a: Floats, b: Floats) -> float:
    return float(stats.mannwhitneyu(a, b).pvalue) if np.ptp(np.append(a, b)) else 1.0
