"""The siting problem under pymoo's own algorithms."""

import pickle

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.optimize import minimize

import cosim
from support import scenario


def test_it_finds_wongs_optimum_and_verifies_it():
    problem = cosim.make_problem("wong2019")
    result = minimize(problem, DE(pop_size=40), ("n_gen", 40), seed=1, save_history=True)
    run = problem.verify(result.X, "out")
    assert run["objective"]["value"] == pytest.approx(result.F[0], rel=1e-5) == pytest.approx(61.57, abs=0.1)
    assert [b["bus"] for b in run["batteries"]] == [b["bus"] for b in problem.batteries(result.X)]
    assert cosim.simulate("out")["metrics"]["loss_kwh"] == pytest.approx(run["metrics"]["loss_kwh"])


def test_objectives_stay_finite_and_constraints_are_real():
    problem = cosim.make_problem(
        scenario(
            '[plan]\nkw = [0, 90000]\nkwh = [0, 900000]\ndispatch = "steps"', limits="voltage_limits_pu = [0.98, 1.05]"
        )
    )
    x = np.random.default_rng(0).uniform(problem.xl, problem.xu, (40, problem.n_var))
    x[0] = 0
    f, g = pickle.loads(pickle.dumps(problem)).evaluate(x)
    assert np.abs(f).max() < 1e12
    assert g[:, -1].any()
    assert g[0, problem.constraint_names.index("v_min_pu lower")] == pytest.approx(0.98 - 0.989898, abs=1e-5)
    with pytest.raises(cosim.InputError, match="return_least_infeasible"):
        problem.verify(None)


def test_two_objectives():
    problem = cosim.make_problem("wong2019", objectives="cost,v_min_pu")
    result = minimize(problem, NSGA2(20), ("n_gen", 5), seed=1)
    assert -result.F[0, 1] == pytest.approx(problem.verify(result.X[0])["metrics"]["v_min_pu"], abs=1e-6)
