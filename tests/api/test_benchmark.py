import pandas as pd
import pytest

import cosim
from cosim.assessment.statistics import describe_runs
from support import cli


def test_statistics_and_rank_tests_by_hand():
    objective = [1, 2, 3, 4, 5, 6, 7, 8, 0]
    runs = pd.DataFrame({"algorithm": [*"aaabbbccc"], "objective": objective, "violation": [0] * 8 + [0.1]})
    table, test = describe_runs(runs.assign(feasible=runs["violation"] == 0, evaluations=10, seconds=1.0))
    assert table.iloc[0][["best", "worst", "mean", "median", "std", "mean_rank"]].tolist() == [1, 3, 2, 2, 1, 2]
    assert table.iloc[2][["best", "worst", "feasible_runs", "mean_rank"]].tolist() == [7, 0, 2, 8]
    # H = 7.2 with two degrees of freedom. Each exact two-sided p is 2/20, which Holm doubles.
    assert (test.best, test.p_value) == ("a", pytest.approx(2.718281828**-3.6))
    assert table["p_against_best"][1:].tolist() == pytest.approx([0.2, 0.2])


def test_benchmark_writes_its_tables_and_each_run_can_be_repeated():
    result = cli("benchmark", "wong2019", "--algorithms", "gwo,de,lp", "--runs", "3", "--seed", "7", "--out", "out")
    assert result.exit_code == 0
    assert "Kruskal-Wallis" in result.stdout
    runs, statistics, history = (pd.read_csv(f"out/{name}.csv") for name in ("runs", "statistics", "convergence"))
    assert runs["seed"].tolist() == [7, 8, 9] * 3
    assert statistics["evaluations"][:2].tolist() == [2500, 2500]
    assert history.groupby(["algorithm", "seed"])["objective"].is_monotonic_decreasing.all()
    assert cosim.plan("wong2019", algorithm="gwo", seed=8)["objective"]["value"] == pytest.approx(
        runs["objective"][1], rel=1e-12
    )
