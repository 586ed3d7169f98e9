"""Power flows with regulators and capacitors that act: the batch engine against a bare OpenDSS loop.

Both solve at one tolerance on one thread, with a battery at random powers. The batch engine has seen only the run
without it. "Smooth" and "held" show how far the search's simpler taps are from OpenDSS.
"""

from time import perf_counter

import numpy as np
import opendssdirect
from common import print_table, public_circuit

from cosim.flow.batch import BatchEngine
from cosim.scenario.case import Case
from cosim.scenario.loading import load_case
from cosim_adapters.arrays import Floats
from cosim_adapters.history import History
from cosim_adapters.opendss.controls import Controls
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import TOLERANCE_PU, Injections

HEADER = ["Feeder", "Plans × steps", "OpenDSS (µs)", "Batch (µs)", "Ratio", "Steps whose taps agree (%)"]
HEADER += ["Lowest voltage, smooth (pu)", "Lowest voltage, held (pu)"]


def bare_loop(case: Case, bus: str, p_kw: Floats) -> tuple[float, Floats, Floats]:
    """The seconds per step, and the positions and the lowest voltage at each."""
    dss, kv = opendssdirect.dss, np.sqrt(3) * case.network.port(bus).volts / 1000
    dss(
        f'clear\nredirect "{case.model.script.path}"\nset tolerance={TOLERANCE_PU} maxiterations=300 maxcontroliter=200'
    )
    dss(f"batchedit load..* status=variable\nnew generator.b bus1={bus} kv={kv} kw=0 pf=1 vminpu=0.5 vmaxpu=1.5")
    controls, positions, lowest, seconds = Controls(dss, case.network.controls), [], [], 0.0
    for step, power in enumerate(p_kw):
        started = perf_counter()
        dss.Solution.LoadMult(case.demand.p[0, step])
        dss.Generators.kW(power)
        dss.Solution.Solve()
        volts = np.array(dss.Circuit.AllBusMagPu())
        seconds += perf_counter() - started
        lowest.append(volts[volts > 0.5].min())
        positions.append(controls.read())
    return seconds / len(p_kw), np.array(positions), np.array(lowest)


def row(name: str, relative: str, bus: str, plans: int, steps: int) -> list[object]:
    case = load_case(
        str(public_circuit(relative)), {"loads": {"profile": "builtin:year-load"}, "time": {"steps": steps}}
    )
    history, idle = History(), Injections.single([], np.zeros((0, steps)))
    OpenDSSEngine(case.model, case.demand).solve(idle, history=history)
    held = BatchEngine(case.network, case.demand, history)
    live, p_kw = held.live(), np.random.default_rng(1).uniform(-500, 500, (plans, 1, steps))
    injections = Injections([case.network.port(bus)], np.zeros((plans, 1), dtype=np.int64), p_kw, 0 * p_kw)
    smooth, first = live.smooth(live.reference(idle)), injections.take(slice(1))
    started = perf_counter()
    flow = live.solve(injections)
    ours = (perf_counter() - started) / p_kw.size
    theirs, positions, lowest = bare_loop(case, bus, p_kw[0, 0])
    agree = (np.abs(flow.get("positions")[0] - positions) < 1e-6).all(axis=1).mean()
    errors = [f"{np.abs(engine.solve(first).v_min_pu[0] - lowest).max():.4f}" for engine in (smooth, held)]
    speeds = [f"{1e6 * theirs:,.0f}", f"{1e6 * ours:,.0f}", f"{theirs / ours:.1f}"]
    return [name, f"{plans} × {steps:,}", *speeds, f"{100 * agree:.1f}", *errors]


def main() -> None:
    opendssdirect.Basic.AllowChangeDir(False)
    small, large = (
        ("IEEE 123-bus", "123Bus/IEEE123Master.dss", "76"),
        ("IEEE 8500-node", "8500-Node/Master-unbal.dss", "m1026706"),
    )
    jobs = [(*small, 64, 168), (*small, 1, 8760), (*large, 32, 48), (*large, 1, 1000)]
    if public_circuit(small[1]):
        print_table(HEADER, (row(*job) for job in jobs))


if __name__ == "__main__":
    main()
