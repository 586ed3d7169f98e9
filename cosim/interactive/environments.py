"""The Gymnasium environment on OpenDSS."""

from typing import Any

import gymnasium
import numpy as np

from cosim.interactive.episodes import Episode
from cosim.interactive.spaces import OBSERVATION_BOUND, Policy, PolicyController
from cosim.interactive.stepping import Stepper
from cosim.interactive.task import Task
from cosim.report.run import Run
from cosim.runs.claim import Location
from cosim.scenario.schema.controllers import Forecasting
from cosim.storage.fleet_control import FleetController, FleetObservation
from cosim.storage.observing import Observer
from cosim_adapters.errors import FlowError, InputError

NO_EPISODE = "No episode is under way. Call reset."


def boxes(observations: int, actions: int) -> tuple[Any, Any]:
    """An observation space and an action space of these sizes."""
    bound = OBSERVATION_BOUND
    return gymnasium.spaces.Box(-bound, bound, (observations,)), gymnasium.spaces.Box(-1, 1, (actions,))


class OnTask:
    """What the single and the vector environments offer beside Gymnasium's interface."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.observation_names = task.spaces.observation_names
        self.action_names = task.spaces.action_names
        self.days = task.days
        """On how many days an episode could start."""
        self.start_days = task.start_days
        """Those from which one is drawn."""

    @property
    def limit_penalty(self) -> float:
        return self.task.pricing.limit_penalty

    @limit_penalty.setter
    def limit_penalty(self, value: float) -> None:
        self.task.pricing = self.task.pricing._replace(limit_penalty=value)

    def as_controller(self, policy: Policy) -> FleetController:
        """A function from one observation to its action, as a controller for `[fleet]`."""
        return PolicyController(self.task.spaces, policy)

    def score(self, policy: Policy, out: Location | None = None, *, force: bool = False) -> Run:
        """Co-simulate the whole scenario under a policy. With batteries, `tables["controllers"]` has the optimum."""
        return self.task.score(PolicyController(self.task.spaces, policy), out, force)


class FeederEnv(OnTask, gymnasium.Env[Any, Any]):
    """One feeder in OpenDSS."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.observation_space, self.action_space = boxes(len(self.observation_names), len(self.action_names))
        self._stepper: Stepper | None = None
        self._episode: Episode | None = None
        self._start: tuple[int, int | None] | None = None
        self._actions: list[Any] = []
        self._has_failed = False

    def __getstate__(self) -> dict[str, Any]:
        """A live circuit cannot be copied, so a copy takes the episode's steps again."""
        return {name: value for name, value in vars(self).items() if name not in ("_stepper", "_episode", "seen")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _stepper=None, _episode=None)
        if self._start is not None:
            self._begin(*self._start)
            for action in state["_actions"]:
                self.step(action)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode on a random day, or on `options={"day": N}`, counted from 0."""
        gymnasium.Env.reset(self, seed=seed)
        day = self.task.draw_day(self.np_random, options)
        return self._begin(day, int(self.np_random.integers(2**31)) if self.task.has_random_links else None), {
            "day": day
        }

    def _begin(self, day: int, seed: int | None) -> Any:
        self.close()  # so that its circuits serve again
        episode = self.task.begin(day, 1, seed)
        observer = Observer(episode.case, Forecasting(), [], [])
        stepper = Stepper(episode.case, observer, gauging=episode.limits.gauging)
        self.seen: FleetObservation = stepper.begin()
        """The last observation, whole and in the feeder's own units."""
        self._episode = episode
        self._stepper = stepper
        self._start = day, seed
        return self._observation()

    def _observation(self) -> Any:
        assert self._episode is not None
        return self.task.spaces.observation_of(self.seen, self._episode.net_kw, self.seen)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take a step. The reward is the info's "stored", less its "cost" and its "penalty".

        With None, the devices keep to their own controls, and batteries rest.
        """
        episode = self._episode
        stepper = self._stepper
        if episode is None or stepper is None or episode.done or self._has_failed:
            raise InputError(NO_EPISODE)
        orders = self.task.spaces.as_action(action, self.seen)
        self._actions.append(None if action is None else np.array(action, float))
        try:
            self.seen = stepper.step(orders)
        except FlowError:
            self._has_failed = True
            penalty = self.task.failure_penalty
            return (
                self._observation(),
                -penalty,
                True,
                False,
                {"cost": 0.0, "penalty": penalty, "stored": 0.0, "failed": True},
            )
        p_kw, q_kvar = (stepper.recording.batteries[name][None, :, episode.step] for name in ("p_kw", "q_kvar"))
        reward = episode.advance(p_kw, q_kvar, stepper.recording.last_flow())
        info = {name: float(values[0]) for name, values in reward._asdict().items()} | {"failed": False}
        return self._observation(), float(reward.total[0]), episode.done, False, info

    def result(self, out: Location | None = None, *, force: bool = False) -> Run:
        """The episode so far, as `Session.result` gives it."""
        if self._stepper is None:
            raise InputError("No episode has begun. Call reset.")
        return self._stepper.result(out, force)

    def close(self) -> None:
        vars(self).pop("seen", None)
        self._stepper = None
        self._episode = None
        self._start = None
        self._actions = []
        self._has_failed = False
