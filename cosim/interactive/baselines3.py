"""A vector environment with the interface of Stable-Baselines3, which is imported only for this."""

from typing import Any

import numpy as np

from cosim_adapters.errors import InputError

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError as error:
    raise InputError("as_sb3 needs Stable-Baselines3. Install it with: pip install stable-baselines3") from error

_DAYS_AT_ONCE = 8
"""A learner's batch should not be all of one day."""


class Baselines3Env(VecEnv):  # type: ignore[misc]
    """Unlike Gymnasium's, it begins a new episode within the step that ends one."""

    def __init__(self, envs: Any) -> None:
        self._envs = envs
        if envs.engine == "batch":
            envs.days_at_once = envs.days_at_once or _DAYS_AT_ONCE
        self._returns = np.zeros(envs.num_envs)
        self._lengths = np.zeros(envs.num_envs, np.int64)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        observations, _ = self._envs.reset(seed=self._seeds[0])
        self._reset_seeds()
        self._returns[:] = 0
        self._lengths[:] = 0
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Any, Any, Any, list[dict[str, Any]]]:
        observations, rewards, ended, _, info = self._envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        names = ("cost", "penalty", "stored", "failed")
        infos: list[dict[str, Any]] = [{name: info[name][index] for name in names} for index in range(self.num_envs)]
        for index in np.flatnonzero(ended).tolist():
            episode = {"r": self._returns[index], "l": self._lengths[index]}
            infos[index] |= {"terminal_observation": observations[index], "episode": episode}
        if ended.any():
            observations, _ = self._envs.reset(options={"reset_mask": ended.copy()})
            self._returns[ended] = 0
            self._lengths[ended] = 0
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self._envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._envs, attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any) -> list[Any]:
        return [getattr(self._envs, method_name)(*arguments, **keywords) for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
