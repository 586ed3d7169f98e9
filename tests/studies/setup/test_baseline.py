"""On a large feeder, OpenDSS runs the baseline beside the search."""

from contextlib import closing

import pytest

import cosim
from cosim.problem.progress import silent
from cosim.problem.workers import Workers
from cosim.scenario.loading import load_case
from cosim.studies.setup import baseline
from cosim.studies.setup.baseline import Baseline
from parts import results_of
from support import VILLAGE, scenario, sizes

THREE_DAYS = '[time]\nstart = "2026-07-01"\nsteps = 72\n[loads]\nprofile = "builtin:year-load"\n'
"""More steps than OpenDSS is sampled at."""


def make_large(monkeypatch):
    """Returns a list that says of each baseline that tried whether it ran beside."""
    monkeypatch.setattr(baseline, "_WORTH_A_PROCESS", 0)
    monkeypatch.setattr(baseline, "default_workers", lambda: 2)
    return results_of(monkeypatch, Baseline, "_start_beside")


def test_the_batch_engines_account_is_that_of_opendss_with_its_taps(monkeypatch):
    ran_beside = make_large(monkeypatch)
    with closing(Baseline(load_case(scenario(THREE_DAYS, VILLAGE)), None, silent, Workers())) as beside:
        strain, flow, _ = beside.recording().judged
    assert ran_beside == [True]
    assert beside.flow.import_kw == pytest.approx(flow.import_kw, rel=1e-5)
    assert beside.flow.v_min_pu == pytest.approx(flow.v_min_pu, abs=1e-5)
    assert beside.strain.worst == pytest.approx(strain.worst, abs=1e-4)


def test_the_plan_is_the_same(monkeypatch):
    path = scenario(
        THREE_DAYS + '[costs.capital]\nper_kwh = 100\n[plan]\nbuses = ["mill"]\nwithout_foresight = false', VILLAGE
    )
    in_turn = cosim.plan(path)
    ran_beside = make_large(monkeypatch)
    run = cosim.plan(path)
    assert ran_beside == [True]
    assert sizes(in_turn)
    assert sizes(run) == pytest.approx(sizes(in_turn), rel=1e-3)
    assert run.summary.objective.saving == pytest.approx(in_turn.summary.objective.saving, rel=1e-3)
    assert run["baseline"] == in_turn["baseline"]


@pytest.mark.parametrize(
    "tables",
    [
        '[[battery]]\nbus = "mill"\nkw = 100\nkwh = 400\ncontroller = {kind = "peak_shaving", limit_kw = 1500}',
        '[plan]\nengine = "opendss"',
    ],
    ids=["an installed battery", "another engine"],
)
def test_what_the_batch_engine_cannot_tell_is_simulated_first(tables, monkeypatch):
    ran_beside = make_large(monkeypatch)
    first = Baseline(
        load_case(scenario('[loads]\nprofile = "builtin:load"\n' + tables, VILLAGE)), None, silent, Workers()
    )
    assert not any(ran_beside)
    assert first.flow is first.recording().judged.flow
