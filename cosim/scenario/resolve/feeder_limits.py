"""`[feeder]`'s levels and exemptions, resolved against the feeder. For gauges, see `cosim_adapters.gauges`."""

import fnmatch
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.scenario.schema.feeder import FeederSettings, Level
from cosim_adapters.arrays import Bools
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.levels import match_level
from cosim_adapters.network import Network
from cosim_adapters.opendss.model import FeederModel

_MOST_REBASED = 0.2
"""A nominal voltage further than this share from the model's is a slip, such as one to neutral."""


def level_of_gauges(network: Network, level: Level) -> Bools:
    """By gauge, whether it is at this level. A transformer is at that of its lowest side."""
    level_of = network.bus_level_kv
    lowest_sides = [
        min((level_of[bus] for bus in ammeter.element.buses if bus in level_of), default=0.0)
        for ammeter in network.grid.ammeters
    ]
    return np.isin(np.append(network.supply.level_kv, lowest_sides), match_level(network, level.kv))


def exempt_gauges(network: Network, patterns: Sequence[str]) -> Bools:
    """By gauge, whether one of the patterns names its bus or its element."""
    grid = network.grid
    exempt = np.zeros(len(network.phase_nodes) + len(grid.ammeters), bool)
    if not patterns:
        return exempt
    names = [f"bus.{grid.buses[bus]}" for bus in grid.node_bus[network.phase_nodes].tolist()]
    names += [ammeter.name for ammeter in grid.ammeters]
    gauges: dict[str, list[int]] = {}
    for gauge, name in enumerate(names):
        gauges.setdefault(name, []).append(gauge)
    for pattern in patterns:
        for name in _matching(pattern, gauges):
            exempt[gauges[name]] = True
    return exempt


def _matching(pattern: str, names: dict[str, list[int]]) -> list[str]:
    wanted = pattern.strip().lower()
    if wanted in names:
        return [wanted]
    if found := fnmatch.filter(names, wanted):
        return found
    raise InputError(
        f"'{pattern}' is no energised bus, and no element with a rating. Give its class too, as in \"bus.7\" or "
        f'"transformer.t1". {suggest(wanted, names, 4)}'
    )


def with_supply(model: FeederModel, settings: FeederSettings) -> FeederModel:
    """The feeder with its voltages measured as the settings ask, and on their nominal bases."""
    network = model.network
    supply = network.supply
    if settings.voltages_to == "earth":
        supply = supply.to_earth(network.base_volts)
    factors = np.ones(len(supply.nodes))
    table_of_node = np.zeros(len(supply.nodes), int)
    for number, level in enumerate(settings.level, 1):
        try:
            at_level = np.isin(supply.level_kv, match_level(network, level.kv))
        except InputError as error:
            raise InputError(f"level[{number}].kv = {level.kv:g}: {error}") from error
        if earlier := table_of_node[at_level].max():
            raise InputError(
                f"level[{number}].kv = {level.kv:g}: level[{earlier}] is for the same voltage level. "
                "Put their keys into one [[feeder.level]] table."
            )
        table_of_node[at_level] = number
        if level.nominal_kv is None:
            continue
        factors[at_level] = level.nominal_kv / supply.level_kv[at_level]
        if np.abs(factors - 1).max() > _MOST_REBASED:
            raise InputError(
                f"level[{number}].nominal_kv = {level.nominal_kv:g}: that is far from the level's {level.kv:g} kV. "
                "Give it in kV between phases."
            )
    if (factors != 1).any():
        supply = supply.rebased(factors)
    return model if supply is network.supply else replace(model, network=replace(network, supply=supply))
