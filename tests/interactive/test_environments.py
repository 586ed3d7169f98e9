"""The environments against Gymnasium's checks, against `simulate`, and against each other."""

import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

import cosim
from support import TWO_BUS, VILLAGE, two_bus_voltage, write


def study(days=10):
    times = pd.date_range("2026-03-01", periods=24 * days, freq="h")
    load = 0.6 + 0.3 * np.sin(np.arange(len(times)) / 3.8) + 0.01 * (np.arange(len(times)) // 24)
    return {
        "feeder": {"path": write("village.dss", VILLAGE), "voltage_limits_pu": [0.99, 1.05]},
        "profiles": pd.DataFrame({"load": load}, index=times),
        "loads": {"profile": "load"},
        "costs": {"switching": {"per_tap": 1.0}, "import_fluctuation": {"per_kw_day": 0.1}},
        "battery": [{"bus": "farm", "kw": 600, "kwh": 1500}, {"bus": "mill", "kw": 200, "kwh": 900, "kva": 300}],
    }


def play(env, actions, **reset):
    observations, rewards, costs = [env.reset(**reset)[0]], [], []
    for action in actions:
        observation, reward, done, _, info = env.step(action)
        observations, rewards, costs = [*observations, observation], [*rewards, reward], [*costs, info["cost"]]
    assert np.all(done)
    return np.array(observations), np.array(rewards), np.array(costs)


def test_gymnasium_accepts_it():
    check_env(cosim.make_env(study(), reactive=True))


def test_costs_sum_to_what_simulate_gives_for_that_day():
    env = cosim.make_env(study(), reactive=True)
    _, _, costs = play(env, np.random.default_rng(0).uniform(-1, 1, (24, 4)), options={"day": 3})
    series, given = env.result().timeseries, study() | {"time": {"start": "2026-03-04T00:00:00", "steps": 24}}
    for name, battery in zip(("b1", "b2"), given["battery"], strict=True):
        battery["controller"] = {"kind": "schedule", "p_kw": series[f"{name}.p_kw"], "q_kvar": series[f"{name}.q_kvar"]}
    assert costs.sum() == pytest.approx(cosim.simulate(given)["objective"]["value"], rel=1e-9)
    assert not series["b1.clipped"].any()


def test_the_penalty_by_hand():
    feeder = {"path": write("two.dss", TWO_BUS), "voltage_limits_pu": [0.99, 1.05]}
    given = {"feeder": feeder, "time": {"steps": 2}, "battery": [{"bus": "b", "kw": 500, "kwh": 4000}]}
    _, rewards, costs = play(cosim.make_env(given, limit_penalty=7), [[-1], [1]])
    assert (-rewards - costs).tolist() == pytest.approx([7 * 4380 * (0.99 - two_bus_voltage(1500)), 0], abs=1e-3)


def test_seeds_choose_the_days():
    env = cosim.make_env(study())
    days = [env.reset(seed=seed)[1]["day"] for seed in (*range(8), 0)]
    assert days[0] == days[-1]
    assert len(set(days)) > 3
    assert env.days == 10


def test_the_vector_form_equals_opendss_in_each_environment():
    actions = np.random.default_rng(1).uniform(-1, 1, (24, 3, 4))
    envs, env = cosim.make_env(study(), reactive=True, num_envs=3), cosim.make_env(study(), reactive=True)
    observations, rewards, _ = play(envs, actions, seed=5)
    for index in range(3):
        expected = play(env, actions[:, index], seed=5)
        np.testing.assert_allclose(observations[:, index], expected[0], atol=1e-5)
        np.testing.assert_allclose(rewards[:, index], expected[1], rtol=1e-5, atol=1)
    following, reward, done, _, _ = envs.step(actions[0])
    assert envs.observation_space.contains(following)
    assert not reward.any()
    assert not done.any()


def test_a_policy_does_as_a_controller_what_it_did_in_its_environment():
    def policy(observation):
        return np.tanh([observation[4] - 3 * observation[7], observation[6] + observation[1] - 1])

    env, done = cosim.make_env(study(2)), False
    observation, _ = env.reset()
    while not done:
        observation, _, done, _, _ = env.step(policy(observation))
    plugged_in = cosim.simulate(study(2) | {"fleet": env.as_controller(policy)})
    pd.testing.assert_frame_equal(plugged_in.timeseries, env.result().timeseries, atol=0.01)


def test_a_wrong_action_is_refused():
    env = cosim.make_env(study(1))
    env.reset()
    for action, text in (([1.0], "shape"), ([0, np.nan], "NaN")):
        with pytest.raises(cosim.InputError, match=text):
            env.step(action)
