"""Seeded radial feeders whose limits bind, with their exact optimum from `oracle`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from oracle import best_batteries
from support import profile, scenario, write

KV = 12.47
SOURCE = f"New Circuit.tree basekv={KV} bus1=source r1=0 x1=1e-6 r0=0 x0=1e-6"
END = f"Set VoltageBases=[{KV}]\nCalcVoltageBases"


@dataclass
class Tree:
    """A scenario, with the least cost that it can have. That is None if no plan keeps its limits."""

    tables: dict
    optimum: float | None


def day_loads(rng, count, steps):
    """[load, step] in kW, each with a peak of its own."""
    hours = np.arange(steps)
    peaks = np.exp(-(((hours % 24) - rng.choice([13, 18, 19], (count, 1))) ** 2) / rng.uniform(3, 9, (count, 1)))
    weather = rng.uniform(0.6, 1, (count, steps // 24)).repeat(24, axis=1)
    return (rng.uniform(200, 700, (count, 1)) * (0.45 + 0.55 * peaks * weather)).round(1)


def below(parents):
    """[bus, bus]: whether the second is at or behind the first."""
    behind = np.eye(len(parents), dtype=bool)
    for bus in range(len(parents) - 1, 0, -1):
        behind[parents[bus]] |= behind[bus]
    return behind


def tree_tables(lines, load_kw, buy, feeder, plan, per_site, per_kw_year):
    write("tree.dss", "\n".join([SOURCE, *lines, END]))
    series = {f"n{bus}": kw / 1000 for bus, kw in enumerate(load_kw)} | {"price": buy}
    write(
        "tree.csv", pd.DataFrame(series, pd.date_range("2026", periods=len(buy), freq="h")).to_csv(index_label="time")
    )
    return {
        "feeder": {"path": "tree.dss", **feeder},
        "profiles": {"file": "tree.csv"},
        "loads": {"by_name": True},
        "tariff": {"import_per_kwh": "price"},
        "costs": {"capital": {"per_battery": per_site}, "peak": {"per_kw_year": per_kw_year}, "loss": {"weight": 0}},
        "plan": {"without_foresight": False, **plan},
    }


def overloaded(seed, zones=6, days=2, products=(), own_sites=False):
    """No losses, and lines that are overloaded: nested, on single phases, and some exactly alike.

    Each zone has two buses, between which nothing can bind.
    """
    rng = np.random.default_rng(seed)
    parents, phases, load_kw = [0], [0], day_loads(rng, zones, 24 * days)
    for zone in range(1, zones):
        parents.append(int(rng.integers(zone)))
        phases.append(phases[parents[-1]] or int(rng.choice([0, 0, 0, 1, 2, 3])))
    if rng.random() < 0.5 and zones > 2:  # a tie
        parents[-1], phases[-1], load_kw[-1] = parents[-2], phases[-2], load_kw[-2]
    shares = np.array([np.eye(3)[phase - 1] if phase else np.full(3, 1 / 3) for phase in phases])
    factors = below(parents)[:, None, :] * shares.T  # [line, phase, zone]
    flow_kw = factors @ load_kw
    tightness = rng.choice([0.88, 0.93, 0.97, 1.05, 1.5], zones)
    tightness[-1] = tightness[-2] if (load_kw[-1] == load_kw[-2]).all() else tightness[-1]
    limits_kw = tightness * flow_kw.max(axis=(1, 2))
    lines = []
    for zone, phase in enumerate(phases):
        nodes, count, kv = (f".{phase}", 1, KV / 3**0.5) if phase else ("", 3, KV)
        wire = f"phases={count} r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 c1=0 c0=0"
        above = f"b{parents[zone]}" if zone else "source"
        lines += [
            f"New Line.a{zone} bus1={above}{nodes} bus2=a{zone}{nodes} {wire} normamps={limits_kw[zone] / (KV / 3**0.5)}",
            f"New Line.b{zone} bus1=a{zone}{nodes} bus2=b{zone}{nodes} {wire} normamps=9000",
            f"New Load.n{zone} bus1=b{zone}{nodes} phases={count} kv={kv} kw=1000 pf=1",
        ]
    rows = [
        (step, -sign * factors[line, phase], limits_kw[line] - sign * flow_kw[line, phase, step])
        for line, phase, step in np.ndindex(flow_kw.shape)
        for sign in (1, -1)
        if factors[line, phase].any()
    ]
    buy = 0.06 + rng.choice([0, 0.1, 0.2]) * (np.abs(np.arange(24 * days) % 24 - 18) < 3)
    per_site, per_kw_year = float(rng.choice([0, 20_000, 150_000])), float(rng.choice([0, 60, 200]))
    batteries, most_kw = int(rng.integers(max(zones - 4, 1), zones + 1)), 1000.0
    plan = {"batteries": batteries, "kw": [0, most_kw], "kwh": [0, 6 * most_kw]}
    if products:
        plan["product"] = [dict(zip(("kw", "kwh", "price"), product, strict=True)) for product in products]
    site_costs, caps = np.full(2 * zones, per_site), np.full(2 * zones, most_kw)
    if own_sites:
        site_costs, caps = rng.choice([0.0, 30_000, 90_000], 2 * zones), rng.choice([60.0, 1000], 2 * zones)
        buses = [f"{side}{zone}" for zone in range(zones) for side in "ab"]
        plan["site"] = [{"bus": bus, "per_battery": float(cost), "max_kw": float(cap)} for bus, cost, cap in zip(buses, site_costs, caps, strict=True)]  # fmt: skip
    best = best_batteries(
        load_kw.sum(axis=0), buy, [(step, by_zone.repeat(2), bound) for step, by_zone, bound in rows], sites=2 * zones,
        batteries=batteries, most_kw=caps, per_site=site_costs, per_kw_year=per_kw_year, products=products,
    )  # fmt: skip
    return Tree(
        tree_tables(lines, load_kw, buy, {"loading_limit_pct": 100}, plan, per_site, per_kw_year), best and best[0]
    )


def sagging(seed, buses=10):
    """A balanced feeder of resistances, whose ends sag below the limit. Its losses have no price.

    Voltages are concave in the powers, so adding the tangents at each answer ends at the exact optimum.
    """
    rng = np.random.default_rng(seed)
    parents = [0, *(int(rng.integers(max(bus - 4, 0), bus)) for bus in range(1, buses))]
    behind, ohms, load_kw = (
        below(parents),
        rng.uniform(0.5, 3, buses) * [0.2, *[1] * (buses - 1)],
        day_loads(rng, buses, 24),
    )
    shared = behind.T @ np.diag(ohms) @ behind / (1000 * KV**2)

    def voltages(net_kw):
        volts = np.ones(net_kw.shape)
        for _ in range(60):
            volts = 1 - shared @ (net_kw / volts)
        return volts

    lowest = 1 - float(rng.uniform(0.8, 0.9) * (1 - voltages(load_kw).min()))
    buy, per_site, batteries = np.full(24, 0.06), float(rng.choice([0, 20_000, 100_000])), int(rng.integers(1, 5))
    rows, powers, best = [], np.zeros(load_kw.shape), None
    while (volts := voltages(load_kw - powers)).min() < lowest - 1e-7:
        slopes = np.array([voltages(load_kw - powers - 0.01 * unit[:, None]) - volts for unit in np.eye(buses)]) / 0.01
        for bus, step in np.argwhere(volts < lowest):
            slope = 1e4 * slopes[:, bus, step]
            rows.append((step, -slope, 1e4 * (volts[bus, step] - lowest) - slope @ powers[:, step]))
        best = best_batteries(load_kw.sum(axis=0), buy, rows, sites=buses, batteries=batteries, most_kw=800.0, per_site=per_site)  # fmt: skip
        if best is None:
            break
        powers = best[1]
    lines = []
    for bus, parent in enumerate(parents):
        lines += [
            f"New Line.n{bus} bus1={f'n{parent}' if bus else 'source'} bus2=n{bus} r1={ohms[bus]} r0={ohms[bus]} x1=0 x0=0 c1=0 c0=0",
            f"New Load.n{bus} bus1=n{bus} kv={KV} kw=1000 pf=1 vminpu=0.5",
        ]
    plan = {"batteries": batteries, "kw": [0, 800], "kwh": [0, 4800]}
    return Tree(
        tree_tables(lines, load_kw, buy, {"voltage_limits_pu": [lowest, 1.2]}, plan, per_site, 0.0), best and best[0]
    )


def laterals(*over_kw, text="", plan=""):
    """Each lateral has 1,000 kW for four hours and 500 kW otherwise, and is rated so much less than that peak."""
    lines = [SOURCE]
    for name, kw in zip("abc", over_kw, strict=False):
        amps = (1000 - kw) / (3**0.5 * KV)
        lines.append(
            f"New Line.{name} bus1=source bus2={name} r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 c1=0 c0=0 normamps={amps}"
        )
        lines.append(f"New Load.{name} bus1={name} kv={KV} kw=1000 pf=1")
    day = profile(load=[0.5] * 17 + [1] * 4 + [0.5] * 3)
    tables = f'{day}[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = 0.06\n[costs.peak]\nper_kw_year = 0\n{text}'
    tables += f"[plan]\nwithout_foresight = false\n{plan}"
    return scenario(tables, "\n".join([*lines, END]), "loading_limit_pct = 100")
