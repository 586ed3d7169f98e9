"""`cosim check` on large MV-LV models, against OpenDSS's own compile and solve. Give master files to time those too.

Times are CPU times after the imports. The target is three times OpenDSS's, and growth in proportion to the nodes.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time

import numpy as np
from common import print_table

import cosim
from cosim_adapters.opendss import context

TRANSFORMER_COUNTS = (250, 500)
STREETS, POLES = 3, 7
"""Streets for each transformer, and poles in each. Every pole serves one house."""
POINTS = 48
REPEATS = 5


def mv_lv_model(transformers: int, seed: int = 1) -> Iterator[str]:
    """A 22 kV tree with 400 V networks, whose single-phase houses each have a half-hourly shape of their own."""
    random = np.random.default_rng(seed)
    yield "Clear"
    yield "Set DefaultBaseFrequency=50"
    yield "New Circuit.town bus1=mv0 basekv=22 pu=1.02 mvasc3=400 mvasc1=400"
    yield "New Linecode.mv nphases=3 r1=0.16 x1=0.33 r0=0.31 x0=1.5 units=km normamps=420"
    yield "New Linecode.street nphases=3 r1=0.21 x1=0.08 r0=0.84 x0=0.32 units=km normamps=280"
    yield "New Linecode.service nphases=1 r1=1.15 x1=0.09 r0=1.15 x0=0.09 units=km normamps=90"
    for site in range(1, transformers + 1):
        above = random.integers(max(site - 20, 0), site)
        km = random.uniform(0.1, 0.4)
        yield f"New Line.mv{site} bus1=mv{above} bus2=mv{site} linecode=mv length={km:.3f} units=km"
        yield (
            f"New Transformer.t{site} phases=3 windings=2 buses=[mv{site} lv{site}] conns=[delta wye] "
            "kVs=[22 0.4] kVAs=[100 100] %loadloss=1.2 %noloadloss=0.2 xhl=4"
        )
        for street in range(STREETS):
            yield from _street(random, f"lv{site}", f"lv{site}_{street}")
    yield "Set VoltageBases=[22 0.4]"
    yield "CalcVoltageBases"


def _street(random: np.random.Generator, bus: str, name: str) -> Iterator[str]:
    for number in range(POLES):
        pole, house, phase = f"{name}_p{number}", f"{name}_h{number}", random.integers(1, 4)
        span_m, service_m = random.uniform(20, 50), random.uniform(5, 25)
        values = " ".join(f"{value:.3f}" for value in random.uniform(0.1, 1.0, POINTS))
        yield f"New Line.{pole} bus1={bus} bus2={pole} linecode=street length={span_m:.1f} units=m"
        yield (
            f"New Line.{house} phases=1 bus1={pole}.{phase} bus2={house}.{phase} linecode=service "
            f"length={service_m:.1f} units=m"
        )
        yield f"New Loadshape.{house} npts={POINTS} minterval=30 mult=[{values}]"
        yield f"New Load.{house} phases=1 bus1={house}.{phase} kv=0.23 kw=1.5 pf=0.95 daily={house}"
        bus = pole


def _cpu_seconds(job: Callable[[], object]) -> float:
    started = process_time()
    job()
    return process_time() - started


def measure(label: str, master: Path) -> list[object]:
    """The best of some turns each. Both start from an empty engine, so that neither is charged for clearing one."""
    dss = context.borrow(lease := context.Lease())

    def plain() -> None:
        dss.Text.Command(f'redirect "{master}"')
        dss.Text.Command("solve")

    theirs, ours = [], []
    for _ in range(REPEATS):
        dss.Text.Command("clear")
        theirs.append(_cpu_seconds(plain))
        context.borrow(context.Lease())  # which clears the engine that the next check takes
        ours.append(_cpu_seconds(lambda: cosim.check(master)))
    nodes, loads = dss.Circuit.NumNodes(), dss.Loads.Count()
    del lease
    times = [f"{min(theirs):.2f}", f"{min(ours):.2f}", f"{min(ours) / min(theirs):.1f}"]
    return [label, f"{nodes:,}", f"{loads:,}", *times, f"{1e6 * min(ours) / nodes:.0f}"]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        master = Path(folder, "Master.dss")
        master.write_text("\n".join(mv_lv_model(1)))
        cosim.check(master)  # the imports
        for count in TRANSFORMER_COUNTS:
            master.write_text("\n".join(mv_lv_model(count)))
            rows.append(measure(f"{count} transformers", master))
    rows += [measure(Path(path).parent.name, Path(path).resolve()) for path in sys.argv[1:]]
    print_table(["Model", "Nodes", "Loads", "OpenDSS (s)", "check (s)", "Ratio", "check (µs a node)"], rows)


if __name__ == "__main__":
    main()
