"""Seeded feeders with options, and their exact optimum by a plain mixed-integer model or by plain OpenDSS."""

from dataclasses import dataclass
from itertools import compress, pairwise, product

import highspy
import numpy as np

from support import plain_opendss, write
from trees import END, KV, below, day_loads, tree_tables

RATE = 0.06
ETA = 0.9**0.5
WEAR = 120 / (2 * 0.8 * 6000)
_SHAPE = (0.5 + 0.5 * np.exp(-((np.arange(24) - 18) ** 2) / 12)).round(3)
_HEAD = [
    "New Circuit.sag bus1=n0 basekv=12.47 pu=1.02 mvasc3=300 mvasc1=300",
    "New Linecode.thin r1=0.55 x1=0.42 r0=0.8 x0=1.3 c1=0 c0=0 units=km normamps=170",
    "New Linecode.thick r1=0.12 x1=0.36 r0=0.4 x0=1.2 c1=0 c0=0 units=km normamps=600",
    f"New Loadshape.day npts=24 interval=1 mult=({' '.join(map(str, _SHAPE))})",
]


def rent(price, years):
    return price * RATE / (1 - (1 + RATE) ** -years)


@dataclass
class Mixed:
    """A scenario, with the most that a plan within its limits can save in a year. None if there is no such plan."""

    tables: dict
    saving: float | None
    built: dict
    """By option, its year."""


def rated(seed, zones=6, days=2, growth=0.0, years=15):
    """No losses. Most lines are overloaded, at once or with growth, and have one or two larger ratings on offer."""
    rng = np.random.default_rng(seed)
    parents = [0, *(int(rng.integers(zone)) for zone in range(1, zones))]
    load_kw = day_loads(rng, zones, 24 * days)
    behind = below(parents)
    tightness = rng.choice([0.8, 0.88, 0.94, 0.98, 1.5], zones) * (1 + growth) ** rng.integers(0, years, zones)
    limits_kw = tightness * (behind @ load_kw).max(axis=1)
    options = []
    for zone in range(zones):
        for factor in [1.15, 2.0][int(rng.integers(2)) :]:
            price = float(np.round(factor * rng.uniform(0.1, 1) * 2e5, -3))
            options.append(
                {"zone": zone, "kw": factor * limits_kw[zone], "price": price, "years": int(rng.choice([25, 40]))}
            )
    options = options[:10]
    amps = 1 / (3**0.5 * KV)
    wire = "r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 c1=0 c0=0"
    lines = []
    for zone, parent in enumerate(parents):
        lines += [
            f"New Line.a{zone} bus1={f'b{parent}' if zone else 'source'} bus2=a{zone} {wire} normamps={limits_kw[zone] * amps}",
            f"New Line.b{zone} bus1=a{zone} bus2=b{zone} {wire} normamps=9000",
            f"New Load.n{zone} bus1=b{zone} kv={KV} kw=1000 pf=1",
        ]
    buy = 0.06 + rng.choice([0, 0.1]) * (np.abs(np.arange(24 * days) % 24 - 18) < 3)
    terms = {"batteries": int(rng.integers(1, 4)), "per_site": float(rng.choice([0, 20_000, 100_000]))}
    terms["per_kw_year"] = float(rng.choice([0, 40, 80]))
    plan = {"batteries": terms["batteries"], "kw": [0, 1000], "kwh": [0, 6000]}
    tables = tree_tables(lines, load_kw, buy, {"loading_limit_pct": 100}, plan, terms["per_site"], terms["per_kw_year"])
    tables["loads"]["growth_per_year"] = growth
    tables["costs"]["capital"]["years"] = years
    tables["reinforcement"] = [
        {
            "name": f"o{number}",
            "price": option["price"],
            "years": option["years"],
            "commands": [f"Edit Line.a{option['zone']} normamps={option['kw'] * amps}"],
            "excludes": [f"o{other}" for other in range(number) if options[other]["zone"] == option["zone"]],
        }
        for number, option in enumerate(options)
    ]
    return Mixed(tables, *best_mix(behind, limits_kw, load_kw, buy, options, growth=growth, years=years, **terms))


def best_mix(behind, limits_kw, load_kw, buy, options, *, batteries, per_site, per_kw_year, growth, years):
    """The yearly saving and each option's year. A zone has two sites. All pays rent from the year in which it is built."""
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 5e-4)
    steps = len(buy)
    discounts = (1 + RATE) ** -np.arange(1.0, years + 1)
    weights = discounts / discounts.sum() if growth else np.ones(1)
    share = 1 / discounts.sum()

    def standing(annual):
        flags = [model.addBinary(annual * weight) for weight in weights]
        for early, late in pairwise(flags):
            model.addConstr(early <= late)
        return flags

    built = [standing(rent(option["price"], option["years"])) for option in options]
    sites = [(zone, standing(share * per_site)) for zone in range(len(behind)) for _ in range(2 if growth else 1)]
    model.addConstr(model.qsum(flags[-1] for _, flags in sites) <= batteries)
    sizes = []
    for _, flags in sites:
        sizes.append([])
        for price, most in ((200, 1000), (250, 6000)):
            by_year = [model.addVariable(obj=share * price * weight) for weight in weights]
            for size, flag in zip(by_year, flags, strict=True):
                model.addConstrs([size <= most * flag, size <= by_year[-1], size >= by_year[-1] - most * (1 - flag)])
            sizes[-1].append(by_year)
    for year, weight in enumerate(weights):
        hours = weight * 8760 / steps
        grown_kw = load_kw * (1 + growth) ** year
        powers = []
        for kw, kwh in sizes:
            stored = [model.addVariable() for _ in range(steps)]
            powers.append([])
            for t in range(steps):
                charge = model.addVariable(obj=hours * (WEAR * ETA + buy[t]))
                discharge = model.addVariable(obj=hours * (WEAR / ETA - buy[t]))
                model.addConstr(stored[t] == stored[t - 1] + ETA * charge - discharge / ETA)
                model.addConstrs([stored[t] <= 0.8 * kwh[year], charge + discharge <= kw[year]])
                powers[-1].append(discharge - charge)
        rise = model.addVariable(lb=-highspy.kHighsInf, obj=weight * per_kw_year)
        total_kw = grown_kw.sum(axis=0)
        for t in range(steps):
            model.addConstr(total_kw[t] - model.qsum(power[t] for power in powers) <= total_kw.max() + rise)
        for line, limit_kw in enumerate(limits_kw):
            own = [
                (option, flags[year]) for option, flags in zip(options, built, strict=True) if option["zone"] == line
            ]
            more_kw = model.qsum((option["kw"] - limit_kw) * flag for option, flag in own) if own else 0
            if own:
                model.addConstr(model.qsum(flag for _, flag in own) <= 1)
            for t in range(steps):
                relief = model.qsum(
                    power[t] for (zone, _), power in zip(sites, powers, strict=True) if behind[line, zone]
                )
                model.addConstr(behind[line] @ grown_kw[:, t] - relief <= limit_kw + more_kw)
    model.run()
    if model.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None, {}
    stands = [[model.val(flag) > 0.5 for flag in flags] for flags in built]
    return -model.getObjectiveValue(), {
        f"o{number}": each.index(True) for number, each in enumerate(stands) if each[-1]
    }


def sagging_lines(seed, lines=5):
    """Real impedances, a sagging end and no battery. Options are conductors, a capacitor, a regulator and a twin line."""
    rng = np.random.default_rng(seed)
    text = [*_HEAD]
    options = []
    for bus in range(1, lines + 1):
        above = int(rng.integers(max(bus - 2, 0), bus))
        km = round(rng.uniform(1.5, 4), 2)
        line = f"bus1=n{above} bus2=n{bus} linecode=thin length={km} units=km"
        text += [
            f"New Line.l{bus} {line}",
            f"New Load.n{bus} bus1=n{bus} kv=12.47 kw={rng.uniform(3000, 5500) / lines:.0f} pf=0.92 daily=day vminpu=0.6",
        ]
        options.append((km * rng.uniform(4e4, 12e4), [f"Edit Line.l{bus} linecode=thick"]))
        if bus == 1:
            options.append((km * rng.uniform(3e4, 9e4), [f"New Line.twin {line}"]))
        if bus == 2:
            regulator = [
                f"New Transformer.reg phases=3 buses=[n{above} up] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001",
                "New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60",
                "Edit Line.l2 bus1=up",
            ]
            options.append((rng.uniform(5e4, 2e5), regulator))
    options.append(
        (rng.uniform(1e4, 5e4), [f"New Capacitor.bank bus1=n{lines} kv=12.47 kvar={rng.choice([600, 1200])}"])
    )
    return _best_of_all_sets(text, options)


def tied_lines(seed):
    """Two spurs with an open tie. Closing it opens a line, so the lines that are worth replacing depend on it."""
    rng = np.random.default_rng(seed)
    text = [*_HEAD]
    options = []
    for name, start, end in [("a", "n0", "a"), ("b", "a", "b"), ("c", "n0", "c"), ("tie", "c", "b")]:
        state = "enabled=no" if name == "tie" else ""
        text.append(
            f"New Line.{name} bus1={start} bus2={end} linecode=thin length={rng.uniform(2, 4):.2f} units=km {state}"
        )
        options.append((rng.uniform(1e5, 6e5), [f"Edit Line.{name} linecode=thick"]))
    for bus in "abc":
        text.append(f"New Load.{bus} bus1={bus} kv=12.47 kw={rng.uniform(1500, 2800):.0f} pf=0.92 daily=day vminpu=0.6")
    options.append((rng.uniform(5e4, 2e5), ["Edit Line.tie enabled=yes", "Edit Line.b enabled=no"]))
    options.append((rng.uniform(2e4, 8e4), ["New Capacitor.bank bus1=b kv=12.47 kvar=600"]))
    return _best_of_all_sets(text, options)


def _best_of_all_sets(text, options):
    master = write("sag.dss", "\n".join([*text, END]))
    outcomes = {}
    for flags in product((False, True), repeat=len(options)):
        chosen = list(compress(options, flags))
        outcomes[flags] = _day_in_opendss(master, [command for _, commands in chosen for command in commands])
    nothing, _ = outcomes[(False,) * len(options)]
    savings = {
        flags: nothing - cost - sum(rent(price, 40) for price, _ in compress(options, flags))
        for flags, (cost, holds) in outcomes.items()
        if holds
    }
    best = max(savings, key=savings.get, default=None)
    tables = {
        "feeder": {"path": "sag.dss", "voltage_limits_pu": [0.95, 1.05], "loading_limit_pct": 100},
        "tariff": {"import_per_kwh": 0.06},
        "costs": {"peak": {"per_kw_year": 30}},
        "plan": {"kw": [0, 0]},
        "reinforcement": [
            {"name": f"o{number}", "price": float(price), "years": 40, "commands": commands}
            for number, (price, commands) in enumerate(options)
        ],
    }
    return Mixed(tables, savings.get(best), {f"o{number}": 0 for number, flag in enumerate(best or ()) if flag})


def _day_in_opendss(master, commands):
    """The bill of a year of such days, and whether the limits hold."""
    bases = ["set controlmode=off", "calcvoltagebases", "set mode=daily number=1 stepsize=1h controlmode=static"]
    dss = plain_opendss(master, *commands, *bases)
    import_kw = []
    holds = True
    for _ in range(24):
        dss.Solution.Solve()
        import_kw.append(-dss.Circuit.TotalPower()[0])
        volts_pu = dss.Circuit.AllBusMagPu()
        holds &= min(volts_pu) >= 0.95 and max(volts_pu) <= 1.05
        holds &= all(
            pct <= 100
            for name, pct in zip(dss.PDElements.AllNames(), dss.PDElements.AllPctNorm(), strict=True)
            if name.startswith("Line")
        )
    return 0.06 * 365 * sum(import_kw) + 30 * max(import_kw), holds
