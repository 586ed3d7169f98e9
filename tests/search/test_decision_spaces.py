import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.problem.progress import silent
from cosim.scenario.loading import load_case
from cosim.search.encoding import Encoding
from cosim.storage.design import Design
from cosim.studies.setup.study import Study
from support import scenario, write


def encoding(**plan):
    plan = {"buses": ["6", "18", "25", "33"], "batteries": 3, "kw": [50, 900], "kwh": [100, 3000], **plan}
    study = Study(load_case("pompern2023-33", {"plan": plan}), 1, silent)
    return Encoding(study.problem, study.asset, study.case.scenario.plan)


@pytest.mark.parametrize("dispatch", ["fourier", "steps"])
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"siting": "every_bus", "sizing": "uniform"},
        {"hours": [1, 2, 4], "soc_initial": 0.5, "self_discharge_per_hour": 0.01},
        {"siting": "every_bus", "hours": [2, 4], "sizing": "uniform", "soc_initial": 0.2},
    ],
)
def test_all_genes_decode_to_plans_that_keep_the_batteries_own_limits(dispatch, more):
    decoder = encoding(dispatch=dispatch, **more)

    @given(st.integers(0, 2**32), st.sampled_from([0.0, 0.5]))
    def check(seed, share_on_walls):
        rng = np.random.default_rng(seed)
        shares = rng.random((5, len(decoder.lower)))
        shares = np.where(rng.random(shares.shape) < share_on_walls, shares.round(), shares)
        plans = decoder.decode(decoder.lower + shares * (decoder.upper - decoder.lower))
        assert ((plans.kw > 0).sum(axis=1) <= 3).all()
        assert not plans.p_kw[plans.kw == 0].any()
        for candidate in range(5):
            plan = Design.of(plans, candidate).built()
            kw, kwh, p_kw, energy = plan.kw, plan.kwh, plan.p_kw, plan.start_kwh
            assert ((kw >= 50) & (kw <= 900) & (kwh >= 100) & (kwh <= 3000)).all()
            assert (np.abs(p_kw) <= kw[:, None]).all()
            assert ((energy / kwh[:, None] > 0.2 - 1e-9) & (energy / kwh[:, None] < 1 + 1e-9)).all()
            kept = (1 - more.get("self_discharge_per_hour", 0)) * energy
            np.testing.assert_allclose(
                np.roll(energy, -1, 1), kept - p_kw * 0.9 ** np.where(p_kw > 0, -0.5, 0.5), atol=1e-6
            )
            if "soc_initial" in more:
                np.testing.assert_allclose(energy[:, 0], more["soc_initial"] * kwh)
            if "hours" in more:
                assert set((kwh / kw).round(9)) <= set(more["hours"])
            if "sizing" in more:
                assert len(set(zip(kw, kwh, strict=True))) <= 1

    check()


@pytest.mark.parametrize("algorithm", ["lp", "pso"])
def test_site_then_size(algorithm):
    # A small battery is best placed at the far end, and sizing it there cannot match the joint optimum.
    run = cosim.plan("wong2019", algorithm=algorithm, changes={"plan": {"first_step_kw": 100}})
    (battery,) = run["batteries"]
    assert battery["bus"] != "18"
    assert battery["kw"] > 200
    assert 61.6 < run["objective"]["value"] < run["objective"]["baseline"]


def test_discrete_durations_cost_no_less_than_free_ones_and_take_the_better_neighbour():
    def cost(hours):
        run = cosim.plan("pompern2023-33", changes={"plan": {"hours": hours, "buses": ["6"]}})
        return run["objective"]["value"], run["batteries"][0]["kwh"] / run["batteries"][0]["kw"]

    assert cost([2, 4, 8]) == pytest.approx(min(cost([4]), cost([8])), rel=1e-5)
    assert cost([8])[0] > 25_732_884


def test_an_inner_programme_finds_the_best_schedule_for_a_metaheuristics_size():
    plan = {"dispatch": "lp", "buses": ["6", "18"], "population": 8, "iterations": 10}
    run = cosim.plan("pompern2023-33", algorithm="gwo", changes={"plan": plan})
    assert run["objective"]["value"] < 25_831_079  # the best that an energy curve of 8 harmonics can do


def test_a_sweep_searches_at_every_bus():
    run = cosim.plan("pompern2023-33:sweep", changes={"plan": {"buses": ["18", "6", "33"]}})
    assert run["search"]["evaluations"] == 3 * 60 * 250
    assert run["batteries"][0]["bus"] == "6"
    assert 25_831_079 * 0.9999 < run["objective"]["value"] < 25_928_573  # the paper's plan under our model
    assert run.tables["convergence"]["evaluations"].is_monotonic_increasing


@pytest.mark.parametrize("algorithm", ["ga", "de", "cmaes"])
def test_pymoos_algorithms_spend_the_same_budget(algorithm):
    run = cosim.plan("wong2019", algorithm=algorithm, changes={"plan": {"population": 20, "iterations": 40}})
    assert run["search"]["evaluations"] == 800
    assert run["objective"]["value"] < 63


def test_a_users_algorithm_and_its_faults():
    write(
        "mine.py",
        "import cosim\nclass Near(cosim.Swarm):\n    def move(self, progress, rng):\n"
        "        return self.leaders[0] + (1 - progress) * 0.2 * rng.standard_normal(self.x.shape)\n"
        "class Broken(cosim.Swarm):\n    def move(self, progress, rng):\n        return 1 / 0\n",
    )
    assert cosim.plan("wong2019", algorithm="mine:Near")["objective"]["value"] < 61.7
    with pytest.raises(cosim.ComputationError, match=r"ZeroDivisionError.*mine\.py, line 7"):
        cosim.plan("wong2019", algorithm="mine.py:Broken")
    with pytest.raises(cosim.InputError, match="Did you mean 'Near'"):
        cosim.plan("wong2019", algorithm="mine.py:Neer")
    with pytest.raises(cosim.InputError, match="Did you mean 'inertia'"):
        cosim.plan("wong2019", algorithm="pso", changes={"plan": {"options": {"pso": {"inertai": 1}}}})


def test_one_step_needs_a_snapshot():
    with pytest.raises(cosim.InputError, match='dispatch = "snapshot"'):
        cosim.plan(scenario("[time]\nsteps = 1"))
