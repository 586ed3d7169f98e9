"""Many environments at once: in the batch engine where that equals OpenDSS, and else each in a circuit of its own."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from cosim.flow.batch import BatchEngine
from cosim.interactive.environments import NO_EPISODE, FeederEnv, OnTask, boxes
from cosim.interactive.episodes import Episode
from cosim.interactive.task import Task
from cosim.notices import notice
from cosim.problem.screening import screening_engine
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.errors import FlowError, InputError, some
from cosim_adapters.opendss.timing import TIMED
from cosim_adapters.results import Detail, FlowResult, Injections

_MOST_CIRCUITS = 128
_DAYS_AT_ONCE = 16
"""Each takes a call of the engine at every step, so many more would undo its speed."""


def make_vector(task: Task, count: int, days_at_once: int | None) -> Any:
    reason = _beyond_the_batch_engine(task)
    if reason is None:
        engine, reasons = screening_engine(task.case, task.baseline.history, None)
        if isinstance(engine, BatchEngine):
            return BatchVectorEnv(task, engine, count, days_at_once)
        reason = reasons[0].partition("batch engine: ")[2].rstrip(".") if reasons else 'plan.engine is "opendss"'
    if count > _MOST_CIRCUITS:
        raise InputError(
            f"{task.case.label}: each environment needs a circuit of its own in OpenDSS, since {reason}. "
            f"Lower num_envs to {_MOST_CIRCUITS}."
        )
    notice("The environments run in OpenDSS, which is slower than the batch engine, since %s.", reason)
    return CircuitVectorEnv(task, count, reason)


def _beyond_the_batch_engine(task: Task) -> str | None:
    """What it would not follow as OpenDSS does."""
    case = task.case
    network = case.network
    if task.spaces.devices != task.spaces.batteries or len(task.spaces.batteries) < len(case.scenario.battery):
        return "the agent does not drive just all batteries"
    if case.scenario.outage or task.has_random_links:
        return "the scenario has [[outage]], [measurements] or [commands]"
    if network.controls and case.model.timing.control_mode >= TIMED:
        return "its regulators and capacitors wait for their delays"
    storage = [unit.name for unit in network.generators if unit.name.startswith("storage.")]
    if reacting := [*storage, *case.model.reacting_controls]:
        return f"it has {some(reacting, 3)}"
    return None


class _ForBaselines:
    def as_sb3(self) -> Any:
        """These environments as a `VecEnv` of Stable-Baselines3."""
        from cosim.interactive.baselines3 import Baselines3Env

        return Baselines3Env(self)


class CircuitVectorEnv(OnTask, _ForBaselines, SyncVectorEnv):
    """Each copy is a `FeederEnv`, with a day of its own."""

    engine = "opendss"

    def __init__(self, task: Task, count: int, reason: str) -> None:
        OnTask.__init__(self, task)
        SyncVectorEnv.__init__(self, [partial(FeederEnv, task)] * count)
        self.reason = reason
        """Why it is not on the batch engine."""


@dataclass(eq=False)
class _Cohort:
    """Environments that began together, on the same day."""

    members: Ints
    is_in: Bools
    """By member. One that has failed or has been reset keeps its row, and rests."""
    day: int
    episode: Episode
    control_states: Floats | None = None


class BatchVectorEnv(OnTask, _ForBaselines, VectorEnv[Any, Any, Any]):
    """Many copies of the feeder in the batch engine."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
    engine = "batch"

    def __init__(self, task: Task, engine: BatchEngine, count: int, days_at_once: int | None) -> None:
        super().__init__(task)
        self._engine = engine
        self.days_at_once = days_at_once
        self._is_seeded = False
        self.num_envs = count
        sizes = len(self.observation_names), len(self.action_names)
        self.single_observation_space, self.single_action_space = boxes(*sizes)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        self._cohorts: list[_Cohort] = []
        self._has_ended = np.zeros(count, bool)
        self._has_begun = np.zeros(count, bool)
        self._observations = np.zeros((count, sizes[0]), np.float32)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Begin episodes on random days, or on `options={"day": N}`: in all, or in those of `options["reset_mask"]`."""
        is_one_seed = isinstance(seed, int | np.integer)
        if seed is not None:
            self._is_seeded = is_one_seed
            given = [each for each in np.ravel(seed).tolist() if each is not None]
            VectorEnv.reset(self, seed=int(seed) if is_one_seed else int(np.random.default_rng(given).integers(2**31)))
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask: give an array of {self.num_envs} truth values.")
        days = self._begin(mask, options)
        return self._observations.copy(), {"day": days, "_day": mask.copy()}

    def _begin(self, mask: Bools, options: dict[str, Any] | None) -> Ints:
        """Returns the day of each environment that has begun."""
        for cohort in self._cohorts:
            cohort.is_in &= ~mask[cohort.members]
        self._cohorts = [cohort for cohort in self._cohorts if cohort.is_in.any()]
        starting = np.flatnonzero(mask)
        count = min(self.days_at_once or (1 if self._is_seeded else _DAYS_AT_ONCE), len(starting))
        days = np.zeros(self.num_envs, np.int64)
        days[starting] = np.resize([self.task.draw_day(self.np_random, options) for _ in range(count)], len(starting))
        for day in np.unique(days[starting]).tolist():
            members = starting[days[starting] == day]
            cohort = _Cohort(members, np.ones(len(members), bool), day, self.task.begin(day, len(members)))
            at_rest, _ = self._solve(cohort, *np.zeros((2, *cohort.episode.socs.shape)))
            if not at_rest.converged.all():
                raise FlowError(f"{self.task.case.label}: day {day} starts without a power flow. Check the loads.")
            self._observe(cohort, at_rest)
            self._cohorts.append(cohort)
        self._has_ended &= ~mask
        self._has_begun |= mask
        return days

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Take a step in each environment. One whose episode has ended begins the next, and ignores its action."""
        if not self._has_begun.all():
            raise InputError(NO_EPISODE)
        restarting = self._has_ended.copy()
        shares = np.zeros(0) if restarting.all() else self.task.spaces.shares(actions, self.num_envs)
        parts: dict[str, Any] = {name: np.zeros(self.num_envs) for name in ("cost", "penalty", "stored")}
        parts["failed"] = np.zeros(self.num_envs, bool)
        for cohort in self._cohorts:
            if cohort.is_in.any():
                self._advance(cohort, shares[cohort.members] * cohort.is_in[:, None], parts)
        terminated = self._has_ended & ~restarting
        info = parts | {f"_{name}": ~restarting for name in parts}
        if restarting.any():
            info |= {"day": self._begin(restarting, None), "_day": restarting}
        rewards = parts["stored"] - parts["cost"] - parts["penalty"]
        return self._observations.copy(), rewards, terminated, np.zeros(self.num_envs, bool), info

    def _advance(self, cohort: _Cohort, shares: Floats, parts: dict[str, Any]) -> None:
        episode = cohort.episode
        p_kw, q_kvar = self.task.spaces.battery_powers(shares, episode.socs)
        flow, states = self._solve(cohort, p_kw, q_kvar)
        is_solved = flow.converged[:, 0]
        if not is_solved.all():
            failed = cohort.members[cohort.is_in & ~is_solved]
            parts["penalty"][failed] = self.task.failure_penalty
            parts["failed"][failed] = True
            self._has_ended[failed] = True
            cohort.is_in &= is_solved
            flow = replace(flow.map(lambda values: _only_where(is_solved, values)), converged=flow.converged)
            states = np.nan_to_num(states)
        cohort.control_states = states
        reward = episode.advance(p_kw, q_kvar, flow)
        running = cohort.members[cohort.is_in]
        for name, values in reward._asdict().items():
            parts[name][running] = values[cohort.is_in]
        self._observe(cohort, flow)
        if episode.done:
            self._has_ended[running] = True
            cohort.is_in[:] = False

    def _solve(self, cohort: _Cohort, p_kw: Floats, q_kvar: Floats) -> tuple[FlowResult, Floats]:
        episode = cohort.episode
        plans = episode.plans
        injections = Injections(plans.ports, plans.sites, plans.less_auxiliaries(p_kw[..., None]), q_kvar[..., None])
        step = cohort.day * self.task.case.timeline.steps_per_day + episode.step
        gauging = episode.limits.at(np.array([episode.step])).gauging
        detail = episode.objective.detail | episode.limits.detail
        if len(self.task.spaces.nodes):
            detail |= Detail.GAUGES
        return self._engine.solve_step(step, injections, cohort.control_states, detail=detail, gauging=gauging)

    def _observe(self, cohort: _Cohort, flow: FlowResult) -> None:
        episode = cohort.episode
        spaces = self.task.spaces
        timeline = episode.case.timeline
        step = episode.observed_step
        time = timeline.times[step]
        if episode.done:
            time += timedelta(hours=timeline.step_hours)
        nodes_pu = np.zeros(0)
        if len(spaces.nodes):
            nodes_pu = np.abs(flow.get("gauges")[:, 0, episode.case.network.supply.position[spaces.nodes]])
        measured = flow.import_kw[:, 0], flow.v_min_pu[:, 0], flow.v_max_pu[:, 0], nodes_pu
        table = spaces.observation(episode.socs, time, episode.prices[step], episode.net_kw, measured)
        self._observations[cohort.members[cohort.is_in]] = table[cohort.is_in]


def _only_where(is_solved: Bools, values: Any) -> Any:
    """A power flow without a solution leaves figures that would overflow in the costs."""
    return np.where(is_solved.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
