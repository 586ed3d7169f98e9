"""The PettingZoo environment, with an agent for each device."""

from typing import Any

from pettingzoo import ParallelEnv

from cosim.interactive.environments import FeederEnv, boxes
from cosim.interactive.spaces import Policy, PolicyController
from cosim.interactive.task import Task
from cosim.report.run import Run
from cosim.runs.claim import Location
from cosim.storage.fleet_control import FleetController


class ParallelFeederEnv(ParallelEnv):  # type: ignore[misc]
    """Each agent sees only its own place, and all get the same reward. `state` gives the whole feeder."""

    metadata = {"name": "cosim_feeder_v0", "render_modes": []}
    render_mode = None

    def __init__(self, task: Task) -> None:
        self._task = task
        self._whole = FeederEnv(task)
        spaces = task.spaces
        self.possible_agents = [device.name for device in spaces.devices]
        self.agents: list[str] = []
        self.observation_names = {device.name: spaces.local_names(device) for device in spaces.devices}
        self.start_days = task.start_days
        self.state_space = self._whole.observation_space
        self.observation_spaces = {}
        self.action_spaces = {}
        for name, features in self.observation_names.items():
            self.observation_spaces[name], self.action_spaces[name] = boxes(len(features), len(spaces.columns[name]))
        self._state: Any = None

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Begin an episode on a random day, or on `options={"day": N}`."""
        self._state, info = self._whole.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations(), {agent: dict(info) for agent in self.agents}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        """Take a step. With None, the devices keep to their own controls."""
        action = None if actions is None or not self.agents else self._task.spaces.joined(actions)
        self._state, reward, ended, _, info = self._whole.step(action)
        agents = self.agents
        self.agents = [] if ended else agents
        rewards, terminations, truncations = (dict.fromkeys(agents, value) for value in (reward, ended, False))
        return self._observations(), rewards, terminations, truncations, {agent: dict(info) for agent in agents}

    def _observations(self) -> dict[str, Any]:
        return self._task.spaces.local_observations(self._whole.seen, self._whole.seen)

    def state(self) -> Any:
        """The observation of `make_env`, for a critic that is trained centrally."""
        return self._state

    def as_controller(self, policy: Policy) -> FleetController:
        """A function from all agents' observations to their actions, each a dict, as a controller for `[fleet]`."""
        return PolicyController(self._task.spaces, policy, is_local=True)

    def score(self, policy: Policy, out: Location | None = None, *, force: bool = False) -> Run:
        """Co-simulate the whole scenario under such a function."""
        return self._task.score(PolicyController(self._task.spaces, policy, is_local=True), out, force)

    def result(self, out: Location | None = None, *, force: bool = False) -> Run:
        """The episode so far, as `Session.result` gives it."""
        return self._whole.result(out, force=force)

    def close(self) -> None:
        self._whole.close()
        self.agents = []
