"""A session's step against a bare OpenDSS step, and the vector environment against the one on OpenDSS."""

from typing import Any

import numpy as np
import opendssdirect
from common import fastest, print_table, public_circuit

import cosim
from cosim.scenario.loading import load_case
from cosim_adapters.results import TOLERANCE_PU

STEPS, ENVIRONMENTS = 2000, 256


def study(feeder: dict[str, Any], bus: str) -> dict[str, Any]:
    battery = {"name": "b", "bus": bus, "kw": 300, "kwh": 8000}
    return {"feeder": feeder, "time": {"steps": STEPS}, "loads": {"profile": "builtin:year-load"}, "battery": [battery]}


def session_ratio(master: Any) -> list[str]:
    """Both have live regulators and the same tolerance. The bare loop reads voltages, losses and import."""
    given, dss = study({"path": master}, "76"), opendssdirect.dss
    p_kw, loads = (300 * np.sin(np.arange(STEPS) / 4)).tolist(), load_case(given).series["builtin:year-load"].tolist()
    dss(f'clear\nredirect "{master}"\nset tolerance={TOLERANCE_PU} maxiterations=300 maxcontroliter=200')
    dss("new generator.battery bus1=76 kv=4.16 kw=0 pf=1 vminpu=0.5 vmaxpu=1.5")
    session = cosim.Session(given)

    def bare() -> None:
        for load, kw in zip(loads, p_kw, strict=True):
            dss.Solution.LoadMult(load)
            dss.Generators.kW(kw)
            dss.Solution.Solve()
            dss.Circuit.AllBusMagPu(), dss.Circuit.Losses(), dss.Circuit.TotalPower()

    def ours() -> None:
        session.reset()
        for kw in p_kw:
            session.step({"b": kw})

    peer, seconds = fastest({"bare": bare, "ours": ours}, 3).values()
    return [
        "`Session.step`, IEEE 123",
        "Bare OpenDSS step",
        *figures(peer / STEPS, seconds / STEPS),
        f"{seconds / peer:.2f} times as long",
    ]


def vector_ratio(name: str, given: dict[str, Any]) -> list[str]:
    """Resets are left out, since they would count against OpenDSS."""
    seconds = []
    for count in (None, ENVIRONMENTS):
        env, best = cosim.make_env(given, num_envs=count), np.inf
        env.action_space.seed(1)
        actions = [env.action_space.sample() for _ in range(24)]
        for seed in range(8):
            env.reset(seed=seed)
            best = min(best, fastest({"": lambda: [env.step(action) for action in actions]}, 1)[""])  # noqa: B023
        seconds.append(best / 24 / (count or 1))
    return [
        f"{ENVIRONMENTS} environments, {name}",
        "`make_env` on OpenDSS",
        *figures(*seconds),
        f"{seconds[0] / seconds[1]:.0f} times as fast",
    ]


def figures(*seconds: float) -> list[str]:
    return [f"{1e6 * value:,.1f}" for value in seconds]


def main() -> None:
    rows = [vector_ratio("ieee33-unbalanced", study({"name": "ieee33-unbalanced"}, "18"))]
    if master := public_circuit("123Bus/IEEE123Master.dss"):
        rows += [vector_ratio("IEEE 123", study({"path": master}, "76")), session_ratio(master)]
    print_table(["Ours", "Peer", "Peer (µs a step)", "Ours (µs a step)", "Ratio"], rows)


if __name__ == "__main__":
    main()
