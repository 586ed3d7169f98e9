"""`[uncertainty]`, against the normal distribution."""

import numpy as np
import pytest
from scipy.stats import norm

import cosim
from cosim.scenario.drawn_years import Draw, ProjectYears, drawn
from cosim.scenario.loading import load_case
from support import NO_LOSS, profile, scenario

HOUR = np.arange(24 * 4) % 24
PEAKS = np.where(HOUR == 18, 1.0, 0.4)


def study(uncertainty, plan="", load=PEAKS):
    text = profile(load=load) + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = 0.06\n[costs.peak]\nweight = 0\n'
    return scenario(f"{text}[plan]\n{plan}\n[uncertainty]\n{uncertainty}", NO_LOSS, "import_limits_kw = [0, 800]")


def loads_of(case, number):
    return drawn(case, ProjectYears(), Draw(0, number)).case.total_kw("load_kw")


def test_the_share_that_holds_is_that_of_four_peaks_within_one_deviation():
    run = cosim.plan(study("draws = 200\nload_noise = 0.03", "allocation = { b = [230, 2000] }"), out="run")
    result = run.summary.uncertainty
    assert result.share_within_limits == pytest.approx(norm.cdf(1) ** 4, abs=0.08)
    assert result.worst.agrees
    assert not result.worst.keeps_limits
    draws = cosim.Run.load(run.folder).tables["draws"]
    assert draws["keeps_limits"].mean() == result.share_within_limits
    assert result.npv.p50 == pytest.approx(draws["npv"].median())


def test_a_confidence_sizes_for_that_quantile_of_the_level():
    run = cosim.plan(study("level_error = 0.05\nconfidence = 0.8"))
    share = norm.cdf((run["batteries"][0]["kw"] - 200) / 50)
    assert 0.78 < share < 0.95
    assert run["uncertainty"]["share_within_limits"] >= 0.8


def test_workers_change_nothing():
    path = study("draws = 10\nload_noise = 0.03")
    assert cosim.plan(path, workers=2).tables["draws"].equals(cosim.plan(path).tables["draws"])


def test_a_draw_keeps_every_day_and_its_weekday():
    day = np.arange(24 * 70) // 24
    case = load_case(study("shift_weeks = 2", load=(1 + day) / 100))
    source = np.rint(loads_of(case, 0) / 10 - 1)
    assert sorted(source) == day.tolist()
    assert ((source - day) % 7 == 0).all()
    assert 0 < np.abs(source - day).max() <= 14


def test_real_years_are_drawn_by_their_weights():
    case = load_case(study("draws = 20\nyear_weights = [3, 1]", load=np.repeat([0.4, 0.6], 8760)))
    medians = [np.median(loads_of(case, number)) for number in range(20)]
    assert medians == pytest.approx([400] * 15 + [600] * 5)


@pytest.mark.parametrize(
    ("uncertainty", "plan", "load", "message"),
    [
        ("", "", PEAKS[:24], "Give several days"),
        ("year_weights = [1, 1]", "", PEAKS, "covers 1 whole year"),
        ("confidence = 0.995", "", PEAKS, "Give at least 200 draws"),
        ("", 'controller = { kind = "peak_shaving", limit_kw = 800 }', PEAKS, "not that of plan.controller"),
    ],
)
def test_what_cannot_be_drawn_is_refused(uncertainty, plan, load, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.plan(study(uncertainty, plan, load))
