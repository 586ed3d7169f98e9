# %% [markdown]
# # Six inverters learn to keep the voltages
# The task "voltage-control" has an agent at each PV plant, which sees only its own bus. This trains a linear policy
# for each on the training days, by augmented random search (Mania et al., 2018). It then scores that on the test days,
# beside no control, the curves of IEEE 1547, and the optimum. It needs `pip install "bess-cosim[rl]"`.
#
#     python voltage_task.py [GENERATIONS [TEST_DAYS]]

# %%
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import cosim

TASK = "voltage-control"
LIMIT_PENALTY = 100.0  # per pu and hour at each node, so that 0.01 pu at ten nodes costs as much as 100 kW of losses
LIMITS_PU = (0.95, 1.05)
BUSES = (13, 18, 22, 25, 29, 33)
KW = 900
KVA = 1080


def make(days: str, **more: object):
    return cosim.make_parallel_env(TASK, days=days, limit_penalty=LIMIT_PENALTY, **more)


def play(env, day: int, policy: Callable) -> dict[str, float]:
    """One day. The rewards are money per year, so a 365th of them is the day's."""
    observations, _ = env.reset(options={"day": day})
    figures = {"cost": 0.0, "losses (kWh)": 0.0, "hours beyond the limits": 0}
    while env.agents:
        observations, rewards, _, _, infos = env.step(policy(observations))
        info = infos["pv13"]
        figures["cost"] -= rewards["pv13"] / 365
        figures["losses (kWh)"] += info["cost"] / 365 / 0.1
        figures["hours beyond the limits"] += info["penalty"] > 0
    return figures


def score(env, days: list[int], policy_of_day: Callable) -> pd.Series:
    return pd.DataFrame([play(env, day, policy_of_day(day)) for day in days]).mean()


# %% The agents
def linear(weights: np.ndarray) -> Callable:
    """Each agent has a row of weights: one for each feature, and a constant."""

    def policy(observations: dict) -> dict:
        pairs = zip(observations.items(), weights, strict=True)
        return {agent: np.tanh([own[:-1] @ seen + own[-1]]) for (agent, seen), own in pairs}

    return policy


def train(generations: int, directions: int = 8, spread: float = 0.03, rate: float = 0.02) -> np.ndarray:
    env = make("train")
    random = np.random.default_rng(1)
    weights = np.zeros((len(BUSES), len(env.observation_names["pv13"]) + 1))
    for generation in range(generations):
        changes = random.standard_normal((directions, *weights.shape))
        days = random.choice(env.start_days, directions).tolist()
        costs = np.log(
            [
                [play(env, day, linear(weights + sign * spread * change))["cost"] for sign in (1, -1)]
                for day, change in zip(days, changes, strict=True)
            ]
        )
        slopes = costs[:, 0] - costs[:, 1]
        step = rate * (1 - generation / generations)
        weights -= step * np.tensordot(slopes / slopes.std(), changes, 1) / np.sqrt(directions)
    return weights


# %% The optimum: at each step, the kvar with the least losses within the limits, knowing the whole feeder.
def optimal(day: int) -> Callable:
    start = pd.Timestamp("2026-01-01") + pd.Timedelta(days=day)
    session = cosim.Session(TASK, changes={"time": {"start": start.to_pydatetime(), "steps": 24}})
    state = {"seen": session.reset(), "shares": np.zeros(len(BUSES))}

    def policy(_: dict) -> dict:
        plants = state["seen"].pv
        room_kvar = np.sqrt([KVA**2 - plant.available_kw**2 for plant in plants.values()])

        def action(shares: tuple) -> dict:
            return {name: cosim.SetPoint(q_kvar=q) for name, q in zip(plants, room_kvar * shares, strict=True)}

        @cache
        def tried(shares: tuple):
            return session.what_if(action(shares))

        def margins(shares: np.ndarray) -> np.ndarray:
            voltages_pu = tried(tuple(shares)).voltages_pu.to_numpy()
            return 100 * np.concatenate([voltages_pu - LIMITS_PU[0], LIMITS_PU[1] - voltages_pu]) - 1e-3

        shares = minimize(
            lambda shares: tried(tuple(shares)).loss_kw / 100,
            state["shares"],
            method="SLSQP",
            bounds=[(-1, 1)] * len(BUSES),
            constraints={"type": "ineq", "fun": margins},
            options={"eps": 1e-3, "ftol": 1e-4},
        ).x
        state.update(seen=session.step(action(tuple(shares))), shares=shares)
        return {name: [share] for name, share in zip(plants, shares, strict=True)}

    return policy


# %% The scores, as means over the test days
def table(generations: int = 80, test_days: int = 28) -> pd.DataFrame:
    env = make("test")
    days = env.start_days[:: len(env.start_days) // test_days]
    plants = [
        {"name": f"pv{bus}", "bus": bus, "kw": KW, "kva": KVA, "profile": "builtin:year-pv", "volt_var": True}
        for bus in BUSES
    ]
    weights = train(generations)
    rows = {
        "no control": score(env, days, lambda day: lambda seen: None),
        "IEEE 1547 curves": score(make("test", changes={"pv": plants}), days, lambda day: lambda seen: None),
        "trained agents": score(env, days, lambda day: linear(weights)),
        "optimum": score(env, days, optimal),
    }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    print(table(*map(int, sys.argv[1:])).round(2))
