"""The environments against Gymnasium's checks, against `simulate`, and against each other."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

import cosim
from support import TWO_BUS, VILLAGE, two_bus_voltage, write
from timed_features import BASE, FEATURES, HOURS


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


def assert_vector_equals_single(given, steps, **more):
    envs, env = cosim.make_env(given, num_envs=2, **more), cosim.make_env(given, **more)
    actions = np.random.default_rng(2).uniform(-1, 1, (steps, *envs.action_space.shape))
    observations, rewards, _ = play(envs, actions, options={"day": 0})
    expected = play(env, actions[:, 1], options={"day": 0})
    np.testing.assert_allclose(observations[:, 1], expected[0], atol=2e-4)
    np.testing.assert_allclose(rewards[:, 1], expected[1], rtol=1e-4, atol=20)
    return envs


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(sorted(FEATURES)), min_size=1, max_size=3, unique=True), st.sampled_from([0.1, 120]))
def test_the_vector_form_equals_the_single_one_on_random_feeders(features, minutes):
    (0.5 + HOURS / 50).astype("<f4").tofile("m.sng")
    path = write("mixed.dss", BASE + "\n".join(FEATURES[name] for name in FEATURES if name in features))
    time = {"start": "2026-01-01", "steps": 10, "step_minutes": minutes}
    given = {"feeder": {"path": path}, "time": time, "battery": [{"bus": "b", "kw": 800, "kwh": 4000}]}
    assert_vector_equals_single(given, 10, voltages="all", reactive=True)


def test_control_delays_send_the_vector_form_to_opendss():
    given = {"feeder": study()["feeder"], "battery": study()["battery"], "time": {"steps": 12, "step_minutes": 5 / 60}}
    envs = assert_vector_equals_single(given, 12)
    assert (envs.engine, envs.reason) == ("opendss", "its regulators and capacitors wait for their delays")


def test_a_long_episode_has_the_costs_of_each_step_and_their_sum():
    given = study() | {"costs": {"peak": {"weight": 0}, "capital": {"weight": 0}}, "tariff": {"import_per_kwh": 0.1}}
    env = cosim.make_env(given, episode_days=10)
    costs = play(env, np.zeros((240, 2)))[2]
    run = env.result()
    assert costs.sum() == pytest.approx(run["objective"]["value"], rel=1e-9)
    per_kw = costs[1:] / run.timeseries["import_kw"].to_numpy()[1:]
    assert per_kw == pytest.approx(np.full(239, 0.1 * 8760 / 240), rel=0.1)  # the losses have a price of their own


def collapsing(**more):
    battery = {"bus": "b", "kw": 90_000, "kwh": 1e6}
    return cosim.make_env(
        {"feeder": {"path": write("two.dss", TWO_BUS)}, "time": {"steps": 3}, "battery": [battery]}, **more
    )


def test_an_action_without_a_power_flow_ends_only_its_own_episode():
    env = collapsing()
    at_rest = play(env, np.zeros((3, 1)))[1].sum()
    env.reset()
    _, reward, terminated, _, info = env.step([-1])
    assert terminated
    assert info["failed"]
    assert reward < at_rest
    envs = collapsing(num_envs=2, failure_penalty=7)
    envs.reset()
    ended = []
    for actions in ([-1, 0], [0, 0], [0, 0], [0, 0], [0, 0]):
        _, rewards, terminated, _, _ = envs.step(actions)
        ended.append(terminated.tolist())
        assert rewards[0] == -7 or len(ended) > 1
    assert ended == [[True, False], [False, False], [False, True], [False, False], [True, False]]


def test_unseeded_copies_draw_their_own_days_and_a_mask_restarts_some():
    assert len({cosim.make_env(study()).reset()[1]["day"] for _ in range(8)}) > 1
    envs = cosim.make_env(study(), num_envs=16)
    assert len(set(envs.reset()[1]["day"])) > 1
    before = envs.step(np.ones((16, 2)))[0]
    mask = np.arange(16) < 3
    after, _ = envs.reset(options={"reset_mask": mask})
    assert (after[~mask] == before[~mask]).all()
    assert after[mask, 0] == pytest.approx(0.5)


@pytest.mark.parametrize("count", [None, 2])
def test_a_pickled_environment_goes_on_alike(count):
    env = cosim.make_env(study(), num_envs=count)
    env.reset(seed=3)
    action = np.full(env.action_space.shape, 0.4)
    env.step(action)
    twin = pickle.loads(pickle.dumps(env))
    assert twin.step(-action)[1] == pytest.approx(env.step(-action)[1])


def test_the_id_is_registered_whichever_is_imported_first():
    for imports in ("cosim, gymnasium", "gymnasium, cosim"):
        subprocess.run([sys.executable, "-c", f"import {imports}; gymnasium.spec('cosim/Feeder-v0')"], check=True)


def test_the_charge_that_is_left_has_its_price():
    battery = {"bus": "b", "kw": 100, "kwh": 1000, "round_trip_efficiency": 0.81}
    given = {"feeder": {"path": write("two.dss", TWO_BUS)}, "time": {"steps": 2}, "battery": [battery]}
    _, rewards, costs = play(cosim.make_env(given, final_charge_per_kwh=0.2), [[-1], [-1]])
    assert (rewards + costs).tolist() == pytest.approx([0, 0.2 * 180 * 4380])


def without_batteries():
    pv = {"name": "roof", "bus": "farm", "kw": 400, "kva": 500, "profile": 0.75}
    return {key: value for key, value in study(1).items() if key != "battery"} | {"pv": [pv]}


def test_pv_taps_and_capacitors_do_what_an_action_says():
    env = cosim.make_env(without_batteries(), voltages=["farm"])
    assert env.action_names == ["roof.q", "transformer.reg.tap", "capacitor.bank.steps"]
    env.reset()
    observation = dict(zip(env.observation_names, env.step([-0.5, 0.25, 1])[0], strict=True))
    assert (env.seen.pv["roof"].q_kvar, env.seen.pv["roof"].p_kw) == pytest.approx((-200, 300))
    assert (env.seen.taps, env.seen.capacitors) == ({"transformer.reg": 4}, {"capacitor.bank": 1})
    assert observation["v.farm.2"] == pytest.approx(10 * (env.seen.voltages_pu["farm.2"] - 1), abs=1e-6)


def test_pettingzoo_accepts_it_and_a_policy_of_a_model_is_scored():
    env = cosim.make_parallel_env(without_batteries() | {"battery": study()["battery"][:1]})
    assert env.possible_agents == ["b1", "roof", "transformer.reg", "capacitor.bank"]
    parallel_api_test(env, num_cycles=30)

    def predict(observation, state=None, deterministic=False):
        return np.array([0, 0.5 * deterministic, 0]), state

    run = cosim.make_env(without_batteries(), changes={"record": {"taps": True}}).score(predict)
    assert set(run.tables["taps"]["transformer.reg"]) == {8}


def test_the_days_of_training_and_of_testing_are_apart():
    train, test = (cosim.make_env("voltage-control", days=days).start_days for days in ("train", "test"))
    assert (len(test), sorted(train + test)) == (28, list(range(365)))


def test_collapsing_the_feeder_does_not_pay():
    feeder = {"name": "ieee33", "voltage_limits_pu": [0.9, 1.1]}
    env = cosim.make_env({"feeder": feeder, "time": {"steps": 24}, "battery": [{"bus": "18", "kw": 4000, "kwh": 2e5}]})
    env.reset(seed=1)
    going_on = [env.step([-0.4]) for _ in range(24)]
    env.reset(seed=1)
    _, reward, *_, info = env.step([-1])
    assert info["failed"]
    assert reward < sum(step[1] for step in going_on)
