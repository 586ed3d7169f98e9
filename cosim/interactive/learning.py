"""`cosim.make_env` and `cosim.make_parallel_env`, which need Gymnasium and PettingZoo only once they are called."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from math import isfinite
from typing import Any, Literal

from cosim.interactive.devices import choose_devices
from cosim.interactive.episodes import Pricing
from cosim.interactive.spaces import Spaces
from cosim.interactive.stepping import load_driven_case
from cosim.interactive.task import Task, start_days
from cosim.registration import ENV_ID
from cosim.scenario.files.source import Target
from cosim.scenario.schema.controllers import FollowsFleet
from cosim_adapters.errors import InputError, check_count, how_to_install

_LONGEST_EPISODE_DAYS = 7
"""A run that is no longer is one episode by default."""
_MOST_VALUES = 50_000_000
"""That the environments may keep of an episode, which bounds their memory."""
_FEEDER_VALUES = 10
"""About how many an environment keeps of each step, beside its batteries'."""


def make_env(
    target: Target,
    *,
    changes: Mapping[str, Any] | None = None,
    num_envs: int | None = None,
    episode_days: int | None = None,
    reactive: bool = False,
    limit_penalty: float = 100_000.0,
    devices: Sequence[str] | str | None = None,
    voltages: Sequence[str] | str = (),
    days: Sequence[int] | Literal["train", "test"] | None = None,
    days_at_once: int | None = None,
    final_charge_per_kwh: float | Literal["mean"] = 0.0,
    failure_penalty: float | None = None,
) -> Any:
    """A Gymnasium environment, in which one agent drives batteries, PV inverters, taps or capacitors.

    An episode's rewards sum to minus the objective that `simulate` gives for its steps, less `limit_penalty` for
    each pu and hour by which an element is beyond a limit that the scenario states, or a rating that the feeder
    states. One that a plan would only hold no worse counts from what it reaches without the agent.

    Args:
        target: The scenario, as for `simulate`.
        changes: Settings that replace the scenario's, as for `simulate`.
        num_envs: If given, the result is a vector environment of so many copies. Its `engine` says where they run.
        episode_days: The length of an episode, which starts on a random day. The default is one day, or the whole run
            if that is at most a week.
        reactive: Whether an action sets the batteries' kvar too.
        limit_penalty: In the scenario's currency, per pu and hour.
        devices: Their names, or any of "batteries", "pv", "taps" and "capacitors", or "all". The default is the
            batteries, or all in a scenario without one.
        voltages: The buses whose node voltages are observed, or "all".
        days: Those on which an episode may start, from 0. "test" is every 13th, and "train" the others.
        days_at_once: On how many different days the copies in the batch engine begin. The default is one once
            `reset` has been given a seed, so that they can be compared, and else 16.
        final_charge_per_kwh: The worth of the charge that an episode gains or loses. "mean" is its mean price.
        failure_penalty: For an action that leaves the power flow without a solution, which ends its episode.
            The default is a generous estimate of the costs and penalties of going on.
    """
    if find_spec("gymnasium") is None:
        raise InputError(f"make_env needs Gymnasium. {how_to_install('rl')}")
    from gymnasium.envs.registration import EnvSpec

    from cosim.interactive.environments import FeederEnv
    from cosim.interactive.vector import make_vector

    check_count("num_envs", num_envs)
    check_count("days_at_once", days_at_once)
    settings: dict[str, Any] = {
        "episode_days": episode_days,
        "reactive": reactive,
        "limit_penalty": limit_penalty,
        "devices": devices,
        "voltages": voltages,
        "days": days,
        "final_charge_per_kwh": final_charge_per_kwh,
        "failure_penalty": failure_penalty,
    }
    task = _task(target, changes, **settings)
    if not num_envs:
        env = FeederEnv(task)
        env.spec = EnvSpec(ENV_ID, "cosim:make_env", kwargs={"target": target, "changes": changes, **settings})
        return env
    if num_envs * task.episode_steps * (_FEEDER_VALUES + len(task.case.scenario.battery)) > _MOST_VALUES:
        raise InputError(
            f"{num_envs:,} environments of {task.episode_steps:,} steps are over the limit. "
            "Lower num_envs or episode_days."
        )
    return make_vector(task, num_envs, days_at_once)


def make_parallel_env(
    target: Target,
    *,
    changes: Mapping[str, Any] | None = None,
    episode_days: int | None = None,
    reactive: bool = False,
    limit_penalty: float = 100_000.0,
    devices: Sequence[str] | str = "all",
    voltages: Sequence[str] | str = (),
    days: Sequence[int] | Literal["train", "test"] | None = None,
    final_charge_per_kwh: float | Literal["mean"] = 0.0,
    failure_penalty: float | None = None,
) -> Any:
    """A PettingZoo parallel environment, with an agent for each device that sees only its own place.

    All agents get the reward of `make_env`, which has the arguments too. `voltages` are for `state()` alone.
    """
    if find_spec("pettingzoo") is None:
        raise InputError(f"make_parallel_env needs PettingZoo. {how_to_install('rl')}")
    from cosim.interactive.parallel import ParallelFeederEnv

    task = _task(
        target,
        changes,
        episode_days=episode_days,
        reactive=reactive,
        limit_penalty=limit_penalty,
        devices=devices,
        voltages=voltages,
        days=days,
        final_charge_per_kwh=final_charge_per_kwh,
        failure_penalty=failure_penalty,
    )
    return ParallelFeederEnv(task)


def _task(
    target: Target,
    changes: Mapping[str, Any] | None,
    *,
    episode_days: int | None,
    reactive: bool,
    limit_penalty: float,
    devices: Sequence[str] | str | None,
    voltages: Sequence[str] | str,
    days: Sequence[int] | str | None,
    final_charge_per_kwh: float | str,
    failure_penalty: float | None,
) -> Task:
    check_count("episode_days", episode_days)
    amounts: dict[str, Any] = {"limit_penalty": limit_penalty, "failure_penalty": failure_penalty or 0.0}
    if final_charge_per_kwh != "mean":
        amounts["final_charge_per_kwh"] = final_charge_per_kwh
    for name, amount in amounts.items():
        if isinstance(amount, str) or not (isfinite(amount) and amount >= 0):
            raise InputError(f"{name} = {amount}: give a finite number, 0 or more.")
    case = load_driven_case(target, changes)
    chosen = choose_devices(case, devices, reactive)
    names = {device.name for device in chosen}
    batteries = [
        battery.model_copy(update={"controller": [FollowsFleet()]}) if battery.name in names else battery
        for battery in case.scenario.battery
    ]
    case = replace(case, scenario=case.scenario.model_copy(update={"battery": batteries, "fleet": None}))
    steps = len(case.timeline)
    day = case.timeline.steps_per_day
    if episode_days or steps > _LONGEST_EPISODE_DAYS * day:
        steps = min((episode_days or 1) * day, steps)
    pricing = Pricing(limit_penalty, final_charge_per_kwh)
    return Task(case, Spaces(case, chosen, voltages), steps, start_days(case, steps, days), pricing, failure_penalty)
