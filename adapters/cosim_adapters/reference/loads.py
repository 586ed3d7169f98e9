"""All that draws or feeds in power, as another tool is given it: constant powers from nodes to earth."""

from collections.abc import Callable
from math import sqrt

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.controls import Positions
from cosim_adapters.grid import GROUND
from cosim_adapters.history import History
from cosim_adapters.network import Load, Network, Port
from cosim_adapters.opendss.nameplates import Nameplates, Transformer, Winding
from cosim_adapters.results import Demand

Drawing = tuple[Load, complex]
"""A load, with the kVA that it draws at 1 pu."""

# OpenDSS's load models.
_CONSTANT_IMPEDANCE = 2
_QUADRATIC_KVAR = 3
_EXPONENTIAL = 4
_CONSTANT_CURRENT = 5
_FIXED_KVAR = 6
_FIXED_REACTANCE = 7
_ZIP = 8


def _factors(load: Load, v: float) -> tuple[float, float]:
    """The factors on kW and kvar at `v` per unit: OpenDSS's load models, written apart from the batch engine's."""
    floor, ceiling = load.band_pu
    if v <= load.low_pu or load.model == _CONSTANT_IMPEDANCE:
        return v**2, v**2
    if v <= floor:
        return _factors_outside_band(load, v, edge=floor)
    if v > ceiling:
        return _factors_outside_band(load, v, edge=ceiling)
    if load.model == _ZIP:
        return float(np.polyval(load.zipv[:3], v)), float(np.polyval(load.zipv[3:6], v))
    exponents = {
        _QUADRATIC_KVAR: (0, 2),
        _EXPONENTIAL: load.exponents,
        _CONSTANT_CURRENT: (1, 1),
        _FIXED_REACTANCE: (0, 2),
    }
    p_exponent, q_exponent = exponents.get(load.model, (0, 0))
    return v**p_exponent, v**q_exponent


def _factors_outside_band(load: Load, v: float, edge: float) -> tuple[float, float]:
    """Above the band a load is an impedance. Below it, its current falls in a straight line to that at `low_pu`."""
    if load.model in (_FIXED_KVAR, _FIXED_REACTANCE):
        return (v / edge) ** 2, v**2
    low = load.low_pu
    currents_at_edge = (edge, 1, 1 / edge)  # of a constant impedance, a constant current and a constant power
    if v > load.band_pu[1]:
        currents = [at_edge * v / edge for at_edge in currents_at_edge]
    else:
        currents = [low + (at_edge - low) * (v - low) / (edge - low) for at_edge in currents_at_edge]
    powers = [v * current for current in currents]
    if load.model == _ZIP:
        return float(np.dot(powers, load.zipv[:3])), float(np.dot(powers, load.zipv[3:6]))
    _, constant_current, constant_power = powers
    factor = float(constant_current if load.model == _CONSTANT_CURRENT else constant_power)
    return factor, factor


def loads_by_step(
    network: Network, plates: Nameplates, *, demand: Demand, history: History
) -> Callable[[int], list[Drawing]]:
    """A function from a step to all that draws or feeds in power then."""
    injected_kva = {port: kva for port, kva in history.injected_kva.items() if kva.any()}
    generated_kva = np.array(history.generated_kva).reshape(demand.steps, len(network.generators))
    withheld_kva = np.array(history.withheld_kva).reshape(demand.steps, len(network.inverters))
    plants = [network.loads[inverter.load] for inverter in network.inverters]

    def loads_at(step: int) -> list[Drawing]:
        loads = []
        p_factors = demand.p[demand.load_rows, step]
        q_factors = demand.q[demand.load_rows, step]
        for load, p_factor, q_factor in zip(network.loads, p_factors, q_factors, strict=True):
            kvar = load.kvar if load.model in (_FIXED_KVAR, _FIXED_REACTANCE) else load.kvar * q_factor
            loads.append((load, complex(load.kw * p_factor, kvar)))
        for bank in plates.capacitors:
            is_closed = bank.position is None or history.positions[step][bank.position]
            loads.append((_impedance(bank.port, 0j), -1j * bank.kvar * is_closed))
        loads += zip(plants, withheld_kva[step], strict=True)
        fed_in = [(unit.port, kva) for unit, kva in zip(network.generators, generated_kva[step], strict=True)]
        fed_in += [(port, kva[step]) for port, kva in injected_kva.items()]
        loads += [(Load("", port, kw=0, kvar=0), -kva) for port, kva in fed_in]
        return [(load, kva) for load, kva in loads if load.port.bus in network.bus_phases]

    return loads_at


def _impedance(port: Port, kva: complex) -> Load:
    return Load("", port, kw=kva.real, kvar=kva.imag, model=_CONSTANT_IMPEDANCE)


def _coils(nodes: tuple[int, ...], volts: float, is_delta: bool) -> Port:
    """Those of a winding."""
    if len(nodes) == 2:
        return Port("", ((nodes[0], nodes[1]),), volts)
    if is_delta or nodes[3] != GROUND:  # a floating wye draws what a delta does
        return Port("", tuple((nodes[phase], nodes[(phase + 1) % 3]) for phase in range(3)), volts)
    return Port("", tuple((node, GROUND) for node in nodes[:3]), volts / sqrt(3))


def core_losses(plates: Nameplates, positions: Positions) -> list[Load]:
    """The transformers' cores. The tools leave them out, or put them at another place than OpenDSS does."""
    cores = []
    for unit in plates.transformers:
        if unit.core_pu:
            winding = unit.windings[1]
            volts = winding.volts * (1.0 if winding.tap is None else positions[winding.tap])
            cores.append(_impedance(_coils(winding.nodes, volts, winding.is_delta), unit.core_pu * unit.va / 1000))
    return cores


def grounding_bank(unit: Transformer, wye: Winding) -> list[Load]:
    """What a grounded wye opposite a delta draws in zero sequence: an impedance in wye, less the same in delta."""
    kva = unit.va / 1000 / unit.impedance_pu.conjugate()
    return [
        _impedance(_coils(wye.nodes, wye.volts, is_delta=False), kva),
        _impedance(_coils(wye.nodes, wye.volts, is_delta=True), -kva),
    ]


def to_ground(loads: list[Drawing], node_volts: Complexes) -> Complexes:
    """The kVA drawn from each node."""
    volts = [*node_volts.tolist(), 0j]  # ground comes last
    kva = np.zeros(len(volts), np.complex128)
    for load, nominal in loads:
        for start, end in load.port.pairs:
            across = volts[start] - volts[end]
            if across:
                p, q = _factors(load, abs(across) / load.port.volts)
                share = complex(nominal.real * p, nominal.imag * q) / len(load.port.pairs) / across
                kva[start] += share * volts[start]
                kva[end] -= share * volts[end]
    return kva[:GROUND]
