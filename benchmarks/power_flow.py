"""Power flows per second: the batch engine against OpenDSS, power-grid-model and GridLAB-D, at one tolerance.

All solve the same cases, a day of load with a battery at random powers, with the controls off.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
from common import fastest, print_table, public_circuit
from power_grid_model import PowerGridModel, initialize_array

from cosim.assessment.limits.checks import checks_of
from cosim.assessment.limits.rules import Limits
from cosim.flow.batch import BatchEngine
from cosim.scenario.case import Case
from cosim.scenario.loading import load_case
from cosim_adapters.arrays import Floats
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.opendss.nameplates import read_nameplates
from cosim_adapters.reference import gridlabd_tool
from cosim_adapters.reference.loads import loads_by_step, to_ground
from cosim_adapters.reference.power_grid_model_tool import build_input
from cosim_adapters.reference.three_phase import circuit_of
from cosim_adapters.results import TOLERANCE_PU, Detail, Injections

HEADER = ["Feeder", "Nodes", "Peer", "Peer (µs)", "Batch (µs)", "Ratio", "Lowest voltages differ by (pu)"]


def start_opendss(case: Case, bus: str) -> None:
    kv = np.sqrt(3) * case.network.port(bus).volts / 1000
    opendssdirect.dss(
        f'clear\nredirect "{case.model.script.path}"\nset tolerance={TOLERANCE_PU} maxiterations=300 controlmode=off\n'
        "batchedit load..* status=variable\n"  # as a scenario's profile scales every load
        f"new generator.battery bus1={bus} kv={kv} kw=0 pf=1 vminpu=0.5 vmaxpu=1.5"
    )


def bare_loop(case: Case, p_kw: Floats) -> Floats:
    dss = opendssdirect.dss
    results = np.empty((*p_kw.shape, 3))
    for candidate, powers in enumerate(p_kw):
        for step, power in enumerate(powers):
            dss.Solution.LoadMult(case.demand.p[0, step])
            dss.Generators.kW(power)
            dss.Solution.Solve()
            results[candidate, step] = (
                min(dss.Circuit.AllBusMagPu()),
                dss.Circuit.Losses()[0],
                dss.Circuit.TotalPower()[0],
            )
    return results


def batch(case: Case, bus: str, candidates: int, threads: int = 1) -> tuple[Any, Floats]:
    """A job for the batch engine, and its battery powers by candidate and step."""
    history, steps = History(), len(case.timeline)
    OpenDSSEngine(case.model, case.demand).solve(Injections.single([], np.zeros((0, steps))), history=history)
    p_kw = np.random.default_rng(1).uniform(-500, 500, (candidates, 1, steps))
    injections = Injections([case.network.port(bus)], np.zeros((candidates, 1), dtype=np.int64), p_kw, 0 * p_kw)
    return partial(BatchEngine(case.network, case.demand, history, threads).solve, injections), p_kw[:, 0]


def grid_model(case: Case, bus: str, p_kw: Floats) -> Any:
    """A job that takes a method. The feeder's source is ideal, and its loads are constant powers to ground."""
    network, plates = case.network, read_nameplates(case.model)
    circuit, number = circuit_of(network, plates, (), load_va=1000 * network.load_kw, balanced=False)
    data = build_input(circuit)
    kva = np.zeros((*p_kw.shape, len(circuit.bus_volts), 3), complex)
    for load in network.loads:
        for node, _ in load.port.pairs:
            share = complex(load.kw, load.kvar) / len(load.port.pairs)
            kva[:, :, number[load.port.bus], network.grid.node_number[node] - 1] += share * case.demand.p[0]
    kva[:, :, number[bus]] -= p_kw[..., None] / 3
    update = initialize_array("update", "asym_load", (p_kw.size, len(circuit.bus_volts)))
    update["id"], drawn = data["asym_load"]["id"], 1000 * kva.reshape(p_kw.size, -1, 3)
    update["p_specified"], update["q_specified"] = drawn.real, drawn.imag
    return partial(
        PowerGridModel(data, system_frequency=plates.hertz).calculate_power_flow,
        symmetric=False,
        error_tolerance=TOLERANCE_PU,
        update_data={"asym_load": update},
        threading=-1,
        output_component_types={"node": ["u_pu"]},
    )


def gridlab(case: Case, bus: str, p_kw: Floats) -> Any:
    """A job that gives the lowest voltages, through its Python interface. The loads are constant powers to ground."""
    network, plates = case.network, read_nameplates(case.model)
    loads_at = loads_by_step(network, plates, demand=case.demand, history=History())
    by_step_kva = [to_ground(loads_at(step), network.grid.no_load_volts) for step in range(p_kw.shape[1])]
    battery = np.isin(np.arange(network.grid.size), network.bus_phases[bus]) / 3
    model = gridlabd_tool.Model(network, plates, 1000 * network.load_kw)

    def lowest_pu(drawn_kva: Any) -> float:
        return (np.abs(model.solve(drawn_kva, ()).volts) / network.base_volts).min()

    return lambda: np.array(
        [[lowest_pu(kva - kw * battery) for kva, kw in zip(by_step_kva, powers, strict=True)] for powers in p_kw]
    )


def against_peers(name: str, case: Case, bus: str, candidates: int, with_grid_model: bool) -> list[list[object]]:
    ours, p_kw = batch(case, bus, candidates)
    few = p_kw[: max(candidates // 20, 1)]
    start_opendss(case, bus)
    peers = {"OpenDSS": lambda: bare_loop(case, few)[..., 0]}
    if with_grid_model:
        peers["GridLAB-D"] = gridlab(case, bus, few[:2])  # it is slow
        solve = grid_model(case, bus, few)
        for method in ("iterative_current", "newton_raphson"):
            peers[f"power-grid-model, {method}"] = lambda method=method: (
                solve(calculation_method=method)["node"]["u_pu"].min(axis=(1, 2)).reshape(few.shape)
            )
    lowest = ours().v_min_pu[: len(few)]
    seconds = fastest({**peers, "batch": ours})
    batch_us, rows = 1e6 * seconds["batch"] / p_kw.size, []
    for peer, job in peers.items():
        their_lowest = job()
        theirs = 1e6 * seconds[peer] / their_lowest.size
        gap = np.abs(their_lowest - lowest[: len(their_lowest)]).max()
        figures = [f"{theirs:,.0f}", f"{batch_us:,.2f}", f"{theirs / batch_us:.0f}", f"{gap:.0e}"]
        rows.append([name, case.network.grid.size, peer, *figures])
    return rows


def cost_of_limits(name: str, case: Case, bus: str, candidates: int) -> list[object]:
    """With a bound on each node and each rated element, against the feeder's worst voltages and loading alone."""
    job, _ = batch(case, bus, candidates)
    limited = load_case(case.model.script.path if name != case.label else name, {"feeder": {"loading_limit_pct": 100}})
    gauging = Limits.stated(limited, checks_of(limited)).gauging
    seconds = fastest({"worst": partial(job, Detail.LOADING), "each": partial(job, Detail.NONE, gauging), "none": job})
    return [name, f"{seconds['each'] / seconds['worst']:.2f}", f"{seconds['each'] / seconds['none']:.2f}"]


def copies(folder: Path, count: int) -> Case:
    """So many equal, unbalanced laterals of 100 buses on one source."""
    lines = ["new circuit.comb bus1=s basekv=12.47 r1=0 x1=1e-4 r0=0 x0=1e-4"]
    for c, n in np.ndindex(count, 100):
        lines.append(
            f"new line.{c}_{n} bus1={f'{c}_{n - 1}' if n else 's'} bus2={c}_{n} r1=0.03 x1=0.04 r0=0.07 x0=0.1"
        )
        lines.append(f"new load.{c}_{n} bus1={c}_{n}.{n % 3 + 1} phases=1 kv=7.2 kw=30 kvar=10 vminpu=0.5")
    (path := folder / f"comb{count}.dss").write_text("\n".join([*lines, "set voltagebases=[12.47]", "calcv"]))
    return load_case(path)


def scaling(folder: Path) -> list[list[object]]:
    day, longer = (load_case("ieee33-unbalanced", {"time": {"steps": steps}}) for steps in (240, 2400))
    jobs = {
        "one": batch(day, "18", 1000)[0],
        "threads": batch(day, "18", 1000, threads=2)[0],
        "steps": batch(longer, "18", 1000)[0],
        "small": batch(copies(folder, 3), "0_99", 100)[0],
        "large": batch(copies(folder, 30), "0_99", 100)[0],
    }
    seconds = fastest(jobs)
    return [
        ["Speed of two threads, to one", f"{seconds['one'] / seconds['threads']:.2f}"],
        ["Time for ten times the steps", f"{seconds['steps'] / seconds['one']:.1f}"],
        ["Time for ten times the nodes (9,003 to 903)", f"{seconds['large'] / seconds['small']:.1f}"],
    ]


def main() -> None:
    opendssdirect.Basic.AllowChangeDir(False)
    rows = against_peers("ieee33-unbalanced", load_case("ieee33-unbalanced"), "18", 2000, True)
    limits = [cost_of_limits("ieee33-unbalanced", load_case("ieee33-unbalanced"), "18", 2000)]
    with tempfile.TemporaryDirectory() as folder:
        for name, relative, bus, candidates in (
            ("IEEE 123-bus", "123Bus/IEEE123Master.dss", "76", 400),
            ("IEEE 8500-node", "8500-Node/Master-unbal.dss", "m1026706", 20),
        ):
            if master := public_circuit(relative):
                (path := Path(folder, "held.dss")).write_text(f'redirect "{master}"\nset controlmode=off\n')
                rows += against_peers(
                    name, load_case(path, {"feeder": {"voltages_to": "earth"}}), bus, candidates, False
                )
                limits.append(cost_of_limits(name, load_case(path), bus, candidates))
        print_table(HEADER, rows)
        print_table(["A limit for each element", "Time, to the worst figures'", "To voltages alone"], limits)
        print_table(["Scaling", "Ratio"], scaling(Path(folder)))


if __name__ == "__main__":
    main()
