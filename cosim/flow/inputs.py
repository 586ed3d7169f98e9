"""A network and its demand as the kernel's tables.

The rows of multipliers are: the demand's active and reactive rows, each inverter's curtailment, a row of ones, and then
kW and kvar for each generator, for each inverter, and for each port.
"""

from functools import lru_cache

import numpy as np

from cosim.flow.compensation import Compensation
from cosim.flow.kernel import Conditions, Devices, Plants, Watched, Watches
from cosim.flow.loads import tabulate
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.gauges import Gauging, Watch
from cosim_adapters.history import History
from cosim_adapters.inverters import Inverters
from cosim_adapters.network import Load, Network, Port
from cosim_adapters.results import Demand

_OWN_SHARE = 0.4
_JOINT_SHARE = 0.6
"""An inverter's voltage answers to its output as something between moving alone and moving with all the others.

The blend only steers the iteration, and does not change its solution.
"""


def demand_rows(network: Network, demand: Demand) -> Floats:
    """[step, row] for the multipliers that come before the ones."""
    curtailed = np.zeros((len(network.inverters), demand.steps)) if demand.curtailed_kw is None else demand.curtailed_kw
    return np.vstack([demand.p, demand.q, curtailed]).T


def _row_of_ones(network: Network, demand: Demand) -> int:
    return 2 * len(demand.p) + len(network.inverters)


def conditions_of(network: Network, demand: Demand, history: History, compensation: Compensation) -> Conditions:
    """The multipliers of each step, and the voltages to start from."""
    steps = demand.steps
    generated = np.array(history.generated_kva, np.complex128).reshape(steps, len(network.generators))
    inverters = np.zeros((steps, 2 * len(network.inverters)))
    table = np.hstack([demand_rows(network, demand), np.ones((steps, 1)), generated.view(float), inverters])
    # OpenDSS's load models 3, 4, 6 and 7 jump at the edges of their band, so a case can have two solutions about
    # 1e-3 pu apart. Starting from OpenDSS's own voltages finds the one that it found.
    guess_of_step = np.searchsorted(list(history.voltages_pu), np.arange(steps), side="right") - 1
    positions = np.array([history.positions[step] for step in history.voltages_pu])
    guesses = compensation.completed(np.array(list(history.voltages_pu.values())), positions)
    return Conditions(
        multipliers=np.ascontiguousarray(table),
        guess_of_step=guess_of_step,
        guesses=np.ascontiguousarray(guesses),
        held_volts=np.zeros((steps, 0)),
    )


def devices_of(network: Network, demand: Demand, ports: tuple[Port, ...]) -> Devices:
    """The loads, generators, inverters and battery ports, all as rows of one load table."""
    ones = _row_of_ones(network, demand)
    # Models 6 and 7 keep their reactive power whatever the multiplier.
    rows = [
        (row, ones if load.model in (6, 7) else len(demand.p) + row)
        for load, row in zip(network.loads, demand.load_rows.tolist(), strict=True)
    ]
    feeding = [unit.port for unit in network.generators]
    feeding += [*(network.loads[inverter.load].port for inverter in network.inverters), *ports]
    rows += [(ones + 1 + 2 * i, ones + 2 + 2 * i) for i in range(len(feeding))]
    loads = [*network.loads, *(Load("", port, -1.0, -1.0) for port in feeding)]
    starts = np.cumsum([0, *(len(load.port.pairs) for load in loads)])[len(loads) - len(ports) :]
    return Devices(*tabulate(loads, rows, network.base_volts), starts)


def watched_of(network: Network) -> Watched:
    """Where the customers' voltages are."""
    supply = network.supply
    bases = network.base_volts[np.column_stack([supply.nodes, supply.references])]
    starts = np.cumsum([0, *network.gauges_per_bus])
    scales = bases / supply.nominal_volts[:, None]
    return Watched(
        nodes=supply.nodes,
        references=supply.references,
        scales=scales,
        starts=starts,
        triples=network.three_phase_nodes,
    )


def watches_of(gauging: Gauging | None, steps: int) -> Watches:
    """The gauges to set against their bounds."""
    if gauging is None:
        return Watches(*_flattened(()), np.zeros(1, np.int64))
    watches = Watches(*_flattened(gauging.watches), np.require(gauging.periods, np.int64, ["C", "W"]))
    if len(watches.periods) != steps or watches.periods.max() >= len(watches.bounds):  # the kernel checks no bounds
        raise ValueError(f"the periods of the watches do not fit {steps} steps")
    return watches


@lru_cache(8)
def _flattened(watches: tuple[Watch, ...]) -> tuple[Ints, Floats, Ints, Floats, Floats]:
    """The fields of `Watches` before its periods."""
    if not watches:
        return np.zeros(1, np.int64), np.zeros(0), np.zeros(0, np.int64), np.zeros((1, 0)), np.zeros(0)
    return (
        np.cumsum([0, *(len(watch.gauges) for watch in watches)]),
        np.array([watch.sign for watch in watches], float),
        np.concatenate([watch.gauges for watch in watches]),
        np.ascontiguousarray(np.hstack([watch.bounds for watch in watches])),
        np.concatenate([watch.weights for watch in watches]),
    )


def plants_of(network: Network, demand: Demand) -> Plants:
    """The PV inverters' ratings and curves."""
    inverters = Inverters(network)
    index = np.arange(len(network.inverters))
    sensitivity = np.zeros(len(index), np.complex128)
    if inverters.follows_voltage.any():
        kw = inverters.ratings[0]
        alone = inverters.sensitivity.diagonal()
        together = inverters.sensitivity @ (kw * inverters.follows_voltage) / kw
        sensitivity = np.where(inverters.follows_voltage, _OWN_SHARE * alone + _JOINT_SHARE * together, 0j)
    profile_rows = demand.load_rows[[inverter.load for inverter in network.inverters]]
    curtailment_rows = 2 * len(demand.p) + index
    port_rows = _row_of_ones(network, demand) + 1 + 2 * (len(network.generators) + index)
    first_branch = sum(len(port.pairs) for port in network.device_ports)
    return Plants(
        ratings=np.ascontiguousarray(inverters.ratings.T),
        curves=np.ascontiguousarray(inverters.curves.transpose(2, 0, 1)),
        sensitivity=sensitivity,
        rows=np.column_stack([profile_rows, curtailment_rows, port_rows]),
        branch_starts=np.cumsum([first_branch, *(len(port.pairs) for port in inverters.ports)]),
    )
