"""Gymnasium environments: one on OpenDSS, and many at once on the batch engine."""

from dataclasses import replace
from datetime import timedelta
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import LOADING, checks_of
from cosim.assessment.limits.reach import Means
from cosim.assessment.limits.rules import Limits, import_limits, penalised_limits
from cosim.flow.batch import BatchEngine
from cosim.interactive.episodes import OBSERVATION_BOUND, Episode, Policy, PolicyController, Spaces
from cosim.interactive.stepping import Stepper
from cosim.problem.progress import silent
from cosim.problem.screening import screening_engine
from cosim.report.run import Run, publish
from cosim.runs.claim import Location, claim_folder
from cosim.scenario.case import Case
from cosim.scenario.plugins.references import Code
from cosim.scenario.schema.controllers import ControllerCode, Forecasting
from cosim.scenario.schema.coupling import MeasurementSettings
from cosim.storage.fleet_control import FleetController
from cosim.storage.observing import Observer
from cosim.studies.replay import replay
from cosim.studies.simulate.simulation import simulate_case
from cosim.studies.simulate.streaming import Stream
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import FlowError, InputError
from cosim_adapters.results import FlowResult, Injections


class _Task:
    """What both environments share."""

    def __init__(self, case: Case, episode_steps: int, reactive: bool, limit_penalty: float) -> None:
        self._case = case
        self._episode_steps = episode_steps
        self._spaces = Spaces(case, reactive)
        self._episode: Episode | None = None
        self.limit_penalty = limit_penalty
        self.observation_names = self._spaces.observation_names
        self.days = (len(case.timeline) - episode_steps) // case.timeline.steps_per_day + 1
        """On how many days an episode may start."""

    @cached_property
    def _baseline(self) -> Recording:
        return replay(self._case.with_batteries([]), "", silent)

    @cached_property
    def _limits(self) -> Limits:
        """Those of a plan: an element that is beyond its limit, and out of the batteries' reach, may get no worse."""
        case = self._case
        checks = checks_of(self._case)
        is_stated = checks.given | (checks.figure == LOADING)
        if not (checks.binds & is_stated).any() and not import_limits(case):
            return Limits.none(case)
        means = [
            Means(
                [case.network.port(battery.bus, battery.phases)], model.kva, reactive=self._spaces.reactive, sized=True
            )
            for battery, model in zip(case.scenario.battery, self._spaces.models, strict=True)
        ]
        return penalised_limits(case, self._baseline.judged.strain, self._baseline.outcome.flow, means)

    def _boxes(self) -> tuple[Any, Any]:
        """The observation space and the action space of one environment."""
        bound = OBSERVATION_BOUND
        size = len(self.observation_names)
        return gymnasium.spaces.Box(-bound, bound, (size,)), gymnasium.spaces.Box(-1, 1, (self._spaces.action_size,))

    def _seed(self, given: int | None) -> int | None:
        """The first episode takes the scenario's, unless one is given. With None, the random numbers run on."""
        if given is None and self._episode is None:
            return self._case.scenario.seed
        return given

    def _begin(self, random: np.random.Generator, options: dict[str, Any] | None, count: int) -> tuple[Episode, int]:
        """A new episode for `count` environments, and its first day."""
        day = (options or {}).get("day", random.integers(self.days))
        if day not in range(self.days):
            raise InputError(f"day = {day}: give a whole number from 0 to {self.days - 1}.")
        first = int(day) * self._case.timeline.steps_per_day
        case = self._case.excerpt(first, self._episode_steps)
        if case.scenario.measurements != MeasurementSettings():  # each episode has errors of its own
            case = replace(case, scenario=case.scenario.model_copy(update={"seed": int(random.integers(2**31))}))
        limits = self._limits.at(first + np.arange(self._episode_steps))
        self._episode = Episode(case, self._spaces, count=count, limit_penalty=self.limit_penalty, limits=limits)
        return self._episode, int(day)

    def _running(self) -> Episode:
        if self._episode is None or self._episode.done:
            raise InputError("No episode is under way. Call reset.")
        return self._episode

    def as_controller(self, policy: Policy) -> FleetController:
        """A function from one observation to its action, as a controller for `[fleet]`."""
        return PolicyController(self._spaces, policy)

    def score(self, policy: Policy, out: Location | None = None, *, force: bool = False) -> Run:
        """Co-simulate the whole scenario under a policy. `tables["controllers"]` sets it beside the optimum."""
        fleet = ControllerCode.model_validate({"class": Code.of(self.as_controller(policy))})
        case = replace(self._case, scenario=self._case.scenario.model_copy(update={"fleet": fleet}))
        with claim_folder(out, force) as folder:
            return publish(simulate_case(case, Stream(None, case), silent, against_optimum=True), folder, case)


class FeederEnv(_Task, gymnasium.Env[Any, Any]):
    """One feeder in OpenDSS."""

    def __init__(self, case: Case, episode_steps: int, reactive: bool, limit_penalty: float) -> None:
        super().__init__(case, episode_steps, reactive, limit_penalty)
        self.observation_space, self.action_space = self._boxes()
        self._stepper: Stepper | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode on a random day, or on `options={"day": N}`, counted from 0."""
        gymnasium.Env.reset(self, seed=self._seed(seed))
        self._stepper = None  # so that its circuits serve again
        episode, day = self._begin(self.np_random, options, 1)
        observer = Observer(episode.case, Forecasting(), [], [])
        self._stepper = Stepper(episode.case, observer, gauging=episode.limits.gauging)
        return self._spaces.observation_of(self._stepper.begin(), episode.net_kw), {"day": day}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Take a step. The reward is minus the sum of the info's "cost" and "penalty"."""
        episode = self._running()
        stepper = self._stepper
        assert stepper is not None
        seen = stepper.step(self._spaces.as_action(*self._spaces.set_points(action, episode.socs)))
        p_kw, q_kvar = (stepper.recording.batteries[name][None, :, episode.step] for name in ("p_kw", "q_kvar"))
        cost, penalty = (float(value[0]) for value in episode.advance(p_kw, q_kvar, stepper.recording.last_flow()))
        observation = self._spaces.observation_of(seen, episode.net_kw)
        return observation, -cost - penalty, episode.done, False, {"cost": cost, "penalty": penalty}

    def result(self, out: Location | None = None, *, force: bool = False) -> Run:
        """The episode so far, as `Session.result` gives it."""
        if self._stepper is None:
            raise InputError("No episode has begun. Call reset.")
        return self._stepper.result(out, force)

    def close(self) -> None:
        self._stepper = None


class VectorFeederEnv(_Task, VectorEnv[Any, Any, Any]):
    """Many copies of the feeder in the batch engine. They share each episode's day, and so end together."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, case: Case, episode_steps: int, reactive: bool, limit_penalty: float, count: int) -> None:
        super().__init__(case, episode_steps, reactive, limit_penalty)
        if case.scenario.outage or case.scenario.measurements != MeasurementSettings():
            raise InputError(f"{case.label}: the vector form has no [[outage]] or [measurements]. Leave out num_envs.")
        engine, reasons = screening_engine(case, self._baseline.history, None)
        if not isinstance(engine, BatchEngine):
            raise InputError(
                f"{case.label}: the vector form needs the batch engine, so leave out num_envs. {' '.join(reasons)}"
            )
        self._engine = engine
        self.num_envs = count
        self.single_observation_space, self.single_action_space = self._boxes()
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Begin an episode in all environments, on a random day or on `options={"day": N}`."""
        VectorEnv.reset(self, seed=self._seed(seed))
        episode, day = self._begin(self.np_random, options, self.num_envs)
        self._first_step = day * self._case.timeline.steps_per_day
        self._prices = episode.case.price(None)
        self._control_states: Floats | None = None
        at_rest, _ = self._solve(episode, *np.zeros((2, *episode.socs.shape)))
        return self._observe(episode, at_rest), self._info(day=np.full(self.num_envs, day))

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Take a step in each environment. After an episode's last, this begins the next and ignores the actions."""
        never = np.zeros(self.num_envs, bool)
        if self._episode is not None and self._episode.done:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), never, never.copy(), info
        episode = self._running()
        p_kw, q_kvar = self._spaces.set_points(actions, episode.socs)
        flow, self._control_states = self._solve(episode, p_kw, q_kvar)
        cost, penalty = episode.advance(p_kw, q_kvar, flow)
        info = self._info(cost=cost, penalty=penalty)
        terminated = np.full(self.num_envs, episode.done)
        return self._observe(episode, flow), -cost - penalty, terminated, never, info

    def _solve(self, episode: Episode, p_kw: Floats, q_kvar: Floats) -> tuple[FlowResult, Floats]:
        plans = episode.plans
        injections = Injections(plans.ports, plans.sites, plans.less_auxiliaries(p_kw[..., None]), q_kvar[..., None])
        step = self._first_step + episode.step
        gauging = episode.limits.at(np.array([episode.step])).gauging
        flow, states = self._engine.solve_step(
            step, injections, self._control_states, detail=episode.cost.detail, gauging=gauging
        )
        if not flow.converged.all():
            raise FlowError(
                f"{self._case.label}: at {self._case.timeline.label(step)}, the power flow of environment "
                f"{int(flow.converged.argmin())} has no solution. Check the loads and the batteries' sizes."
            )
        return flow, states

    def _observe(self, episode: Episode, flow: FlowResult) -> Any:
        timeline = episode.case.timeline
        step = episode.observed_step
        time = timeline.times[step]
        if episode.done:
            time += timedelta(hours=timeline.step_hours)
        measured = flow.import_kw[:, 0], flow.v_min_pu[:, 0], flow.v_max_pu[:, 0]
        return self._spaces.observation(
            episode.socs, time=time, price=self._prices[step], net_kw=episode.net_kw, measured=measured
        )

    def _info(self, **values: Any) -> dict[str, Any]:
        """Gymnasium pairs each key with a mask of the environments that have it."""
        return values | {f"_{name}": np.ones(self.num_envs, bool) for name in values}
