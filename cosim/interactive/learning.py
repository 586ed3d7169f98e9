"""`cosim.make_env`, which needs Gymnasium only once it is called."""

from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

from cosim.interactive.stepping import load_driven_case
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
) -> Any:
    """A Gymnasium environment in which the agent drives all of the scenario's batteries.

    An action is each battery's share of its kW, from −1 to 1, and with `reactive` then its share of the kvar that are
    left. An episode's rewards sum to minus the objective that `simulate` gives for its steps, less `limit_penalty` for
    each pu and hour by which an element is beyond a limit that the scenario states, or a rating that the feeder
    states. One that a plan would only hold no worse counts from what it reaches without batteries.

    Args:
        target: The scenario, as for `simulate`.
        changes: Settings that replace the scenario's, as for `simulate`.
        num_envs: If given, the result is a vector environment of so many copies, on the batch engine.
        episode_days: The length of an episode, which starts on a random day. The default is one day, or the whole run
            if that is at most a week.
        reactive: Whether an action sets the kvar too.
        limit_penalty: In the scenario's currency, per pu and hour.
    """
    if find_spec("gymnasium") is None:
        raise InputError(f"make_env needs Gymnasium. {how_to_install('rl')}")
    from gymnasium.envs.registration import EnvSpec

    from cosim.interactive.environments import FeederEnv, VectorFeederEnv

    check_count("num_envs", num_envs)
    check_count("episode_days", episode_days)
    if not 0 <= limit_penalty < float("inf"):
        raise InputError(f"limit_penalty = {limit_penalty}: give a finite number, 0 or more.")
    case = load_driven_case(target, changes)
    if not case.scenario.battery:
        raise InputError(f"{case.label}: an agent needs something to drive. Add a [[battery]].")
    batteries = [battery.model_copy(update={"controller": [FollowsFleet()]}) for battery in case.scenario.battery]
    case = replace(case, scenario=case.scenario.model_copy(update={"battery": batteries, "fleet": None}))
    steps = len(case.timeline)
    day = case.timeline.steps_per_day
    if episode_days or steps > _LONGEST_EPISODE_DAYS * day:
        steps = min((episode_days or 1) * day, steps)
    if num_envs and num_envs * steps * (_FEEDER_VALUES + len(batteries)) > _MOST_VALUES:
        raise InputError(
            f"{num_envs:,} environments of {steps:,} steps are over the limit. Lower num_envs or episode_days."
        )
    if num_envs:
        return VectorFeederEnv(case, steps, reactive=reactive, limit_penalty=limit_penalty, count=num_envs)

    def create(**_: Any) -> FeederEnv:
        return FeederEnv(case, steps, reactive=reactive, limit_penalty=limit_penalty)

    env = create()
    env.spec = EnvSpec("cosim/Feeder-v0", create)
    return env
