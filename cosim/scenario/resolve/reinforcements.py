"""A feeder with reinforcements built into it."""

from collections.abc import Sequence

from cosim.scenario.schema.wires import Reinforcement
from cosim_adapters.errors import InputError
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.script import Script, amended

_LOADS_NAMED = 3


def script_with(script: Script, options: Sequence[Reinforcement], label: str) -> Script:
    """A feeder's script, followed by the commands of some options. `label` names the scenario in messages."""
    for option in options:
        script = amended(script, option.commands, option.name, place=f'{label}: reinforcement "{option.name}"')
    return script


def model_with(
    model: FeederModel, options: Sequence[Reinforcement], operated: Sequence[str], label: str
) -> FeederModel:
    """Compile a feeder anew with some options, whose commands run in this order.

    Raises:
        InputError: If OpenDSS refuses a command, or if the options cut a load off, which would pass for a saving.
    """
    if not options:
        return model
    script = script_with(model.script, options, label)
    names = " with ".join(f'"{option.name}"' for option in reversed(options))
    try:
        changed = FeederModel.compile(script, operated)
    except InputError as error:
        reason = str(error).removeprefix(f"{script.path}: ")
        raise InputError(reason if reason.startswith(label) else f"{label}: reinforcement {names}: {reason}") from error
    if cut_off := sorted(_loads_without_supply(changed) - _loads_without_supply(model)):
        raise InputError(
            f"{label}: reinforcement {names} leaves {', '.join(cut_off[:_LOADS_NAMED])} without supply. "
            "Close a tie in the same option, or name the option that does under needs. Also check the kV and the "
            "buses of what it adds, since a short circuit takes the supply away too."
        )
    if negative := sorted(_of_negative_length(changed) - _of_negative_length(model)):
        raise InputError(f"{label}: reinforcement {names} gives {negative[0]} a negative length. Correct it.")
    return changed


def _loads_without_supply(model: FeederModel) -> set[str]:
    network = model.network
    is_live = set(network.phase_nodes.tolist())
    return {load.name for load in network.loads if any(is_live.isdisjoint(pair) for pair in load.port.pairs)}


def _of_negative_length(model: FeederModel) -> set[str]:
    return {element.name for element in model.network.grid.elements if (element.length_km or 0.0) < 0}
