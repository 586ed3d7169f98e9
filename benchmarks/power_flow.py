"""Power flows per second: the batch engine against a bare OpenDSS loop, on one thread and at one tolerance.

Both solve the same cases, a day of load with a battery at random powers, and give voltages, losses and import.
"""

import numpy as np
import opendssdirect
from common import fastest, print_table

from cosim.flow.batch import BatchEngine
from cosim.scenario.case import Case
from cosim.scenario.loading import load_case
from cosim_adapters.arrays import Floats
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import TOLERANCE_PU, Injections


def start_opendss(case: Case, bus: str) -> None:
    opendssdirect.dss(
        f'redirect "{case.model.script.path}"\nset tolerance={TOLERANCE_PU} maxiterations=300 controlmode=off\n'
        f"new generator.battery bus1={bus} kv=12.66 kw=0 pf=1 vminpu=0.5 vmaxpu=1.5"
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


def main() -> None:
    case, bus, history = load_case("ieee33-unbalanced"), "18", History()
    OpenDSSEngine(case.model, case.demand).solve(Injections.single([], np.zeros((0, 24))), history=history)
    engine = BatchEngine(case.network, case.demand, history, workers=1)
    p_kw = np.random.default_rng(1).uniform(-500, 500, (2000, 1, 24))
    injections = Injections([case.network.port(bus)], np.zeros((2000, 1), dtype=np.int64), p_kw, 0 * p_kw)
    start_opendss(case, bus)
    few = p_kw[:100, 0]
    gap = np.abs(bare_loop(case, few)[..., 0] - engine.solve(injections).v_min_pu[:100]).max()
    seconds = fastest({"bare": lambda: bare_loop(case, few), "batch": lambda: engine.solve(injections)})
    bare, batch = seconds["bare"] / few.size, seconds["batch"] / p_kw.size
    print_table(
        ["Feeder", "OpenDSS (µs)", "Batch (µs)", "Ratio", "Largest difference (pu)"],
        [[case.label, f"{1e6 * bare:.0f}", f"{1e6 * batch:.2f}", f"{bare / batch:.0f}", f"{gap:.0e}"]],
    )


if __name__ == "__main__":
    main()
