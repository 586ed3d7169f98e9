"""Compare algorithms over their seeded runs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cosim.runs.search import RankTest


def describe_runs(runs: pd.DataFrame) -> tuple[pd.DataFrame, RankTest]:
    """A row for each algorithm, and the Kruskal–Wallis test of whether they differ at all.

    A run that breaks a limit ranks behind all that do not. `p_against_best` is the two-sided Mann–Whitney
    test against the algorithm of the best mean rank, with Holm's correction.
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
    raw = {i: _mann_whitney(sample, ranks[leader]) for i, sample in enumerate(ranks) if i != leader}
    corrected, highest = np.full(len(ranks), np.nan), 0.0
    for place, index in enumerate(sorted(raw, key=raw.__getitem__)):
        corrected[index] = highest = max(highest, min((len(raw) - place) * raw[index], 1.0))
    p_value = None
    if len(ranks) > 1:
        p_value = float(stats.kruskal(*ranks).pvalue) if runs["rank"].nunique() > 1 else 1.0
    test = RankTest(name="Kruskal-Wallis", p_value=p_value, best=table["algorithm"].iloc[leader])
    return table.assign(p_against_best=corrected), test


def _mann_whitney(a: Any, b: Any) -> float:
    return float(stats.mannwhitneyu(a, b).pvalue) if np.ptp(np.append(a, b)) else 1.0
