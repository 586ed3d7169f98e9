# %% [markdown]
# # An agent that learns when to charge
# The cross-entropy method finds a linear policy, with one candidate in each of 64 environments.
# It needs Gymnasium: `pip install "bess-cosim[rl]"`.

# %%
import numpy as np

import cosim

study = {
    "feeder": {"name": "ieee33"},
    "time": {"steps": 28 * 24},
    "loads": {"profile": "builtin:year-load"},
    "costs": {"peak": {"weight": 0}},
    "battery": [{"bus": "6", "kw": 500, "kwh": 2000, "soc_limits": [0.1, 0.9], "soc_initial": 0.1}],
}
envs = cosim.make_env(study, num_envs=64)


def act(weights: np.ndarray, observation: np.ndarray) -> np.ndarray:
    return np.tanh((weights[..., 1:] * observation).sum(axis=-1) + weights[..., 0])[..., None]


# %%
random = np.random.default_rng(1)
mean, spread = np.zeros(1 + len(envs.observation_names)), 2.0
for generation in range(30):
    weights = mean + spread * random.standard_normal((envs.num_envs, len(mean)))
    observations, _ = envs.reset(seed=generation)
    returns, done = np.zeros(envs.num_envs), False
    while not np.all(done):
        observations, rewards, done, _, _ = envs.step(act(weights, observations))
        returns += rewards
    best = weights[np.argsort(returns)[-8:]]
    mean, spread = best.mean(axis=0), best.std(axis=0) + 0.2

# %% The policy as a controller in OpenDSS, on all four weeks, between no battery and the optimum.
scores = envs.score(lambda observation: act(mean, observation)).tables["controllers"]
print(scores[["controller", "saving", "share_of_best_saving"]])
