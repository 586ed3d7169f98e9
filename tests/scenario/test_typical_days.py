import numpy as np
import pytest

import cosim
from cosim.scenario.loading import load_case
from cosim.scenario.typical_days import cluster_days, fuzzy_c_means
from support import profile, scenario


def test_fuzzy_c_means_keeps_its_defining_equations():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(centre, 0.3, (40, 2)) for centre in (0, 3, 7)])
    centres, memberships = fuzzy_c_means(points, 3, 2.0, rng)
    assert np.sort(centres[:, 0]) == pytest.approx([0, 3, 7], abs=0.15)
    squares = ((points[:, None] - centres) ** 2).sum(axis=2)
    np.testing.assert_allclose(memberships, 1 / (squares[:, :, None] / squares[:, None]).sum(axis=2), atol=1e-5)


def test_a_year_keeps_its_energy_and_its_peak():
    case = load_case("zhangwang2022")
    clustering = cluster_days(case, case.scenario.typical_days)
    typical = clustering.case
    assert len(typical.timeline) == 5 * 24
    np.testing.assert_allclose(typical.demand.p @ typical.timeline.annual_hours, case.demand.p.sum(axis=1))
    load, pv, wind = (case.series[f"builtin:year-{name}"] for name in ("load", "pv", "wind"))
    peak = np.argmax(3715 * load - 2500 * pv - 3000 * wind)
    assert case.timeline.times[peak] in typical.timeline.times
    assert load[peak] in typical.series["builtin:year-load"]


def test_a_run_of_two_kinds_of_day_is_planned_on_them_without_error():
    weekday, weekend = [0.5] * 18 + [1.0] * 2 + [0.5] * 4, [0.4] * 24
    tables = profile(load=(weekday * 5 + weekend * 2) * 2) + '[loads]\nprofile = "load"\n'
    whole = cosim.plan(scenario(tables))
    run = cosim.plan(scenario(tables + "[typical_days]\ncount = 2\nkeep_peak = false"))
    assert sorted(run["typical_days"]["days"]) == [4, 10]
    assert len(run.timeseries) == 14 * 24
    assert abs(run["typical_days"]["baseline_relative_error"]) < 1e-9
    assert 0 <= run["typical_days"]["objective_relative_error"] < 1e-3  # the whole run may carry charge overnight
    assert run["typical_days"]["net_load_rms_error_kw"] == pytest.approx(0, abs=1e-9)
    assert run["objective"]["value"] == pytest.approx(whole["objective"]["value"], rel=1e-3)


def test_too_few_days_are_refused():
    with pytest.raises(cosim.InputError, match="only 1 days"):
        cosim.plan(scenario("[typical_days]"))
