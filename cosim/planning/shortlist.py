"""Pick promising sites from the feeder's sensitivities, before any of them is sampled.

A site far from the source does more per kW, but its own losses and voltage swing soon limit the kW. So which distance
is best depends on the battery's size. Sites are put in bands of distance, and each band offers its best.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.row_choice import IMPORT
from cosim.planning.rows import bounded_gauges
from cosim.search.problem import Problem
from cosim_adapters.arrays import Complexes
from cosim_adapters.grid import GROUND, assemble
from cosim_adapters.results import Detail
from cosim_adapters.sensitivity import Sensitivity, distances


def shortlist(problem: Problem, candidates: Sequence[int], count: int) -> list[int]:
    """About `count` of the candidates, from the nearest to the source to the farthest."""
    if len(candidates) <= count:
        return list(candidates)
    ports = [problem.ports[site] for site in candidates]
    sensitivity = Sensitivity(problem.case.network.grid, ports)
    relief = -sensitivity.of(np.array([*_losses(problem), *_broken_limits(problem)])).real
    by_distance = np.argsort(distances(problem.case.network, ports), kind="stable")
    bands = np.array_split(by_distance, max(count // len(relief), 1))
    chosen = {int(by_distance[0])} | {int(band[best]) for band in bands for best in relief[:, band].argmax(axis=1)}
    return [candidates[index] for index in by_distance if index in chosen]


def most_relieving(problem: Problem, candidates: Sequence[int]) -> int | None:
    """Of the candidates with the most phases, the one that does most for the broken limits. None if there are none."""
    if not (burdens := list(_broken_limits(problem))):
        return None
    ports = [problem.ports[site] for site in candidates]
    relief = -Sensitivity(problem.case.network.grid, ports).of(np.array(burdens)).real
    share = (relief / (np.abs(relief).max(axis=1, keepdims=True) + 1e-30)).sum(axis=0)
    return candidates[np.lexsort((share, [len(port.pairs) for port in ports]))[-1]]


def _losses(problem: Problem) -> Iterator[Complexes]:
    """Their gradient in the node voltages at the highest import, and with its sign turned at the highest export."""
    network, flow = problem.case.network, problem.without_batteries.flow
    admittance = assemble(network.grid.elements, network.grid.size)
    conductance = admittance + admittance.conj().T
    yield (conductance @ _volts(problem, int(flow.import_kw.argmax()))).conj()
    if flow.import_kw.min() < 0:
        yield -(conductance @ _volts(problem, int(flow.import_kw.argmin()))).conj()


def _broken_limits(problem: Problem) -> Iterator[Complexes]:
    """The gradient of each at its worst element, with the sign turned where it is charging that relieves it."""
    network, flow = problem.case.network, problem.without_batteries.flow
    if not problem.limits:
        return
    supply, bounded = network.supply, bounded_gauges(problem.limits, network)
    for number, excess in enumerate(problem.limits.excess(flow)[:, 0]):
        entries = np.flatnonzero((bounded.limit == number) & (bounded.kind != IMPORT))
        if excess.max() <= TOLERANCE or not len(entries):
            continue
        step, weights = int(excess.argmax()), np.zeros(network.grid.size + 1, np.complex128)
        idle = problem.idle().beside(problem.installed).at([step])
        phasors = problem.engine.window(np.array([step])).solve(idle.injections, Detail.GAUGES).get("gauges")[0, 0]
        beyond = np.abs(phasors[bounded.gauge[entries]]) - bounded.bounds[problem.limits.periods[step], entries]
        gauge = int(bounded.gauge[entries[(beyond * bounded.per_unit[entries]).argmax()]])
        volts = np.append(_volts(problem, step), 0)
        if gauge < len(supply.nodes):
            ends = [supply.nodes[gauge], supply.references[gauge]]
            weights[ends] = np.array([-1, 1]) * (volts[ends[0]] - volts[ends[1]]).conj()
        else:
            ammeter = network.grid.ammeters[gauge - len(supply.nodes)]
            row, nodes = ammeter.element.yprim[list(ammeter.conductors)].sum(axis=0), ammeter.element.nodes
            np.add.at(weights, nodes, row * (row @ volts[nodes]).conj() * np.sign(flow.import_kw[0, step]))
        yield weights[:GROUND]


def _volts(problem: Problem, step: int) -> Complexes:
    """To first order in the loads, and at the first taps, so that the currents fit the grid's admittances."""
    network, demand = problem.case.network, problem.case.demand
    kw, kvar = np.array([(load.kw, load.kvar) for load in network.loads]).reshape(-1, 2).T
    drawn = kw * demand.p[demand.load_rows, step] - 1j * kvar * demand.q[demand.load_rows, step]
    fed = (
        np.array(list(map(problem.case.model.kw_per_multiplier, network.generators)))
        * demand.p[demand.generator_rows, step]
    )
    amps = Sensitivity(network.grid, network.device_ports).amps
    return network.grid.no_load_volts + network.grid.lu.solve(amps @ np.append(-drawn, fed) * network.grid.connected)
