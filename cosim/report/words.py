"""A result in sentences and small tables, for the terminal and the report alike."""

from typing import Any

from cosim.assessment.breaches import describe_breach, describe_limit

Result = dict[str, Any]
Table = tuple[list[str], list[list[str]]]

# Each metric's label, and its decimals.
METRICS = {
    "peak_import_kw": ("Peak import (kW)", 1),
    "loss_kwh": ("Losses (kWh)", 1),
    "v_min_pu": ("Lowest voltage (pu)", 4),
    "v_max_pu": ("Highest voltage (pu)", 4),
    "vdi_pct": ("Voltage deviation index (%)", 2),
    "loading_max_pct": ("Highest loading (%)", 1),
    "unbalance_max_pct": ("Worst voltage unbalance (%)", 2),
    "tap_operations": ("Tap operations", 0),
    "capacitor_operations": ("Capacitor operations", 0),
    "curtailed_kwh": ("PV curtailed (kWh)", 0),
    "unserved_kwh": ("Not served in outages (kWh)", 1),
    "carried_kwh": ("Carried by batteries in outages (kWh)", 1),
    "saifi": ("SAIFI (interruptions a year)", 4),
    "saidi_h": ("SAIDI (hours a year)", 3),
    "maifi": ("MAIFI (momentary interruptions a year)", 4),
    "eens_kwh": ("Energy not supplied (kWh a year)", 0),
}


def number(value: float | None, decimals: int | None = None, sign: str = "") -> str:
    if value is None:
        return "-"
    if decimals is None:
        decimals = 0 if abs(value) >= 1000 or value == 0 else 1 if abs(value) >= 100 else 2
    return f"{round(value, decimals) + 0.0:{sign},.{decimals}f}"


def _money(result: Result, key: str) -> str:
    return f"{number(result['economics'][key])} {result['objective']['unit'].partition('/')[0].strip()}"


def _kva(battery: Result) -> float:
    return battery.get("kva") or battery["kw"]


def has_cells(battery: Result) -> bool:
    return battery["kwh"] > 1e-4 * _kva(battery)


def _site(battery: Result) -> str:
    phase = f" (phase {'abc'[battery['phases'][0] - 1]})" if battery["phases"] in ([1], [2], [3]) else ""
    size = f"{number(battery['kw'])} kW / {number(battery['kwh'])} kWh"
    if not has_cells(battery):
        size = f"an inverter of {number(_kva(battery))} kVA without cells"
    elif number(_kva(battery)) != number(battery["kw"]):
        size += f" with an inverter of {number(_kva(battery))} kVA"
    return f"{size} at bus {battery['bus']}{phase}"


def answer(result: Result) -> str:
    batteries, objective, economics = result["batteries"], result["objective"], result["economics"]
    planned = result["command"] != "simulate"
    if not batteries:
        return "Build no battery." if planned else "The feeder was simulated without batteries."
    sites = list(map(_site, batteries))
    if len(sites) > 3:
        kw, kwh = (sum(battery[key] for battery in batteries) for key in ("kw", "kwh"))
        sites = [f"{len(batteries)} batteries, {number(kw)} kW / {number(kwh)} kWh in all"]
    gain = objective["baseline"] - objective["value"]
    share = f" ({abs(gain / objective['baseline']):.2%})" if objective["baseline"] else ""
    text = (
        f"{'Build' if planned else 'With'} {' and '.join(sites)}{'. The' if planned else ', the'} objective "
        f"{'falls' if gain >= 0 else 'rises'} by {number(abs(gain))} {objective['unit']}{share}."
    )
    if economics["payback_years"] is not None:
        text += (
            f" An investment of {_money(result, 'investment')} saves {_money(result, 'annual_saving')} a year"
            f" in running costs: payback takes {economics['payback_years']:.1f} years."
        )
    elif economics["investment"] > 0:
        text += f" The investment of {_money(result, 'investment')} has no payback."
    return text


def battery_table(result: Result) -> Table:
    named = [(battery["name"], battery) for battery in result["batteries"]]
    named += [(f"{battery['name']} (installed)", battery) for battery in result["installed"]]
    header = ["Battery", "Bus", "kW", "kWh"]
    rows = [[name, battery["bus"], number(battery["kw"], 1), number(battery["kwh"], 1)] for name, battery in named]
    if any(number(_kva(battery), 1) != number(battery["kw"], 1) for _, battery in named):
        header.append("kVA")
        rows = [[*row, number(_kva(battery), 1)] for row, (_, battery) in zip(rows, named, strict=True)]
    if result["steps"] > 1 and any(has_cells(battery) for _, battery in named):  # one step says nothing of wear
        header += ["Cycles a year", "Capacity lost in the run (%)", "Lifetime (years)"]
        for row, (_, battery) in zip(rows, named, strict=True):
            wear = (
                battery["cycles_per_year"],
                *(battery["ageing"][key] for key in ("capacity_loss_pct", "lifetime_years")),
            )
            row += map(number, wear if has_cells(battery) else [None] * 3, (1, 3, 1))
    return header, rows


def hosting_table(result: Result) -> Table:
    def cells(row: Result, prefix: str) -> list[str]:
        if row[f"{prefix}kw"] is None:
            return ["no limit", ""]
        return [number(row[f"{prefix}kw"], 0), describe_limit(row[f"{prefix}limited_by"], row[f"{prefix}time"])]

    columns = {"baseline_": "Without batteries (kW)", "": "With batteries (kW)"} if result["batteries"] else {"": "kW"}
    header = ["Further PV at bus", *(title for kw in columns.values() for title in (kw, "Stopped by"))]
    rows = result.get("hosting_capacity", ())
    return header, [[row["bus"], *(cell for prefix in columns for cell in cells(row, prefix))] for row in rows]


def _before_and_after(result: Result, title: str, rows: list[tuple[str, float, float, int | None]]) -> Table:
    if not result["batteries"]:
        return [title, "Value"], [[name, number(new, decimals)] for name, _, new, decimals in rows]
    return [title, "Before", "After", "Change"], [
        [name, number(old, decimals), number(new, decimals), number(new - old, decimals, "+")]
        for name, old, new, decimals in rows
    ]


def cost_table(result: Result) -> Table:
    objective = result["objective"]
    decimals = 0 if abs(objective["baseline"]) >= 1000 else 3
    rows = [(name, objective["baseline_terms"][name], new, decimals) for name, new in objective["terms"].items()]
    total = ("total", objective["baseline"], objective["value"], decimals)
    return _before_and_after(result, f"Cost ({objective['unit']})", [*rows, total])


def metric_table(result: Result) -> Table:
    old, new = result["baseline"], result["metrics"]
    rows = [
        (label, old[key], new[key], decimals) for key, (label, decimals) in METRICS.items() if key in new and key in old
    ]
    return _before_and_after(result, "Feeder", list(rows))


def series_table(result: Result) -> Table:
    shown_in = {"power": " kW", "price": " per kWh"}
    rows = [
        [
            *(row[key] for key in ("name", "file", "column")),
            row["unit"]
            or {"power": "kW (assumed)", "price": "per kWh (assumed)", "multiplier": "multiplier"}.get(row["use"], "-"),
            row["clock"],
            f"{row['step_minutes']:g} min",
            f"{row['span_hours'] / 24:,.4g} day{'' if row['span_hours'] == 24 else 's'}"
            + (f" from {row['start'][:10]}" if row["start"] else ""),
            (number(row["peak"]) if abs(row["peak"]) >= 10 else f"{row['peak']:.4g}") + shown_in.get(row["use"], ""),
            number(row["energy_kwh"], 0),
        ]
        for row in result.get("series", ())
    ]
    return ["Series", "File", "Column", "Unit", "Clock", "Step", "Span", "Peak in the run", "Energy (kWh)"], rows


def violation(record: Result) -> str:
    changed = (record["worst"], record["steps"]) != (record["baseline"], record["baseline_steps"])
    before = f" Before, it was {record['baseline']:.5g}, and beyond in {record['baseline_steps']:,}." * changed
    return f"{describe_breach(record)} It is beyond it in {record['steps']:,} steps.{before}"


def optimality(result: Result) -> list[str]:
    """What the lower bound proves, or that there is none."""
    search, objective = result["search"], result["objective"]
    if "lower_bound" not in search or search.get("limits_out_of_reach") or not search.get("sites"):
        return []
    if search["lower_bound"] is None:
        return ["No bound on the best possible plan is known, so a better one may exist."]
    most, unit = objective["baseline"] - search["lower_bound"], objective["unit"]
    if not result["batteries"] and not search["gap"]:
        return ["No plan within the bounds saves anything, under the sampled model of the feeder."]
    claim = f"saves more than {number(most)} {unit}" if most >= 0 else f"adds less than {number(-most)} {unit}"
    return [
        f"No plan within the same limits {claim}, under the sampled model of the feeder. "
        f"This one is within {max(search['gap'], 1e-4):.2%} of that."
    ]


def _what_was_tried(search: Result) -> str:
    tried, sites, sets = search["sites_tried"], search["sites"], search.get("site_sets_tried")
    if search["algorithm"] != "lp" and "lower_bound" in search and not search.get("all_sites_tried"):
        return f"came across {tried} of the {sites} sites, without trying each in full"
    text = f"tried all {sites} sites" if tried == sites else f"tried {tried} of the {sites} sites"
    return f"{text}, in {sets:,} sets of one or more" if sets and sets > tried else text


def _cost_of_typical_days(days: Result, unit: str) -> str:
    plan = " and ".join(_site(battery | {"phases": None}) for battery in days["whole_run_batteries"]) or "no battery"
    if days["lost_saving"] < 0:
        return f"Sized over every step, {plan} keeps the limits better, for {number(-days['lost_saving'])} {unit} more."
    return f"The typical days cost {number(days['lost_saving'])} {unit}: sized over every step, the plan is {plan}."


def doubts(result: Result) -> list[str]:
    """Why the result is not to be trusted, if it is not."""
    return list(result["verification"].get("doubts", ()))


def other_warnings(result: Result) -> list[str]:
    return [warning for warning in result["warnings"] if warning not in doubts(result)]


def assurance(result: Result) -> list[str]:
    check, search = result["verification"], result["search"]
    sentences = ["All limits hold."] if result["feasible"] else []
    sentences.append("All figures are from OpenDSS, in a mosaik co-simulation with live controls.")
    if result.get("hosting_capacity"):
        sentences.append("Only the hosting capacity is from the search's engine, with the batteries scheduled anew.")
    if (native := check.get("native")) and native["agrees"]:
        sentences.append(
            f"The feeder's own time steps equal OpenDSS's {native['mode']} mode to "
            f"{native['max_voltage_error_pu']:.0e} pu, over a sample of {native['steps']}."
        )
    if check["max_voltage_error_pu"] is not None and not doubts(result):
        sentences.append(
            f"The batch engine agrees to {check['max_voltage_error_pu']:.0e} pu, "
            f"and to {check['objective_relative_error']:.0e} of the objective."
        )
    sentences += doubts(result)
    if days := result.get("typical_days"):
        sentences.append(
            f"The plan was made on {len(days['days'])} typical days and replayed on all {sum(days['days'])}. "
            "The typical "
            f"days miss its objective by {days['objective_relative_error'] or 0:+.1%} and its saving by "
            f"{days['saving_relative_error'] or 0:+.1%}, and the net load by "
            f"{number(days['net_load_rms_error_kw'])} kW RMS."
        )
        if "lost_saving" in days:
            sentences.append(_cost_of_typical_days(days, result["objective"]["unit"]))
    if search.get("approximations"):
        sentences.append(
            f"In the planner, {'; '.join(search['approximations'])}. Plans were judged by their true cost."
        )
    if result["command"] != "simulate" and search["sites"] > 1:
        sentences.append(
            f"The search ({search['algorithm']}) took {search['seconds']:.1f} s and {search['power_flows']:,} power "
            f"flows, and {_what_was_tried(search)}."
        )
    return sentences


def runner_up_table(result: Result) -> Table:
    plans = [plan for plan in result["search"].get("runners_up", ()) if len(plan["buses"]) <= 5]
    sizes = {"kw": "kW", "kwh": "kWh"}
    if any(sum(plan.get("kva", ())) > sum(plan["kw"]) + 0.5 for plan in plans):
        sizes["kva"] = "kVA"
    rows = [
        [
            " ".join(plan["buses"]),
            *(number(sum(plan[key]), 0) for key in sizes),
            number(plan["objective"]),
            "yes" if plan["keeps_limits"] else "no",
        ]
        for plan in plans
    ]
    return ["Runners-up (by screening)", *sizes.values(), f"Cost ({result['objective']['unit']})", "Keeps limits"], rows


def key_facts(result: Result) -> list[tuple[str, str]]:
    objective, economics, check = result["objective"], result["economics"], result["verification"]
    facts = [(f"Battery {battery['name']}", _site(battery)) for battery in result["batteries"][:5]]
    if len(result["batteries"]) > 5:
        facts.append(("And", f"{len(result['batteries']) - 5} more"))
    before = f", against {number(objective['baseline'])} before" * bool(result["batteries"])
    facts.append(("Objective", f"{number(objective['value'])} {objective['unit']}{before}"))
    if economics["investment"]:
        payback = economics["payback_years"]
        facts += [
            ("Investment", _money(result, "investment")),
            ("Saving in running costs", f"{_money(result, 'annual_saving')} a year"),
            ("Payback", "never" if payback is None else f"{payback:.1f} years, before discounting, wear and upkeep"),
        ]
    if economics["npv"] is not None:
        terms = f"over {economics['years']} years at {100 * economics['discount_rate']:g} %, with wear and upkeep"
        facts.append(("Net present value", f"{_money(result, 'npv')} {terms}"))
    agreed = check["max_voltage_error_pu"]
    return [
        *facts,
        ("Limits", "all hold" if result["feasible"] else "not all hold: see below"),
        (
            "Confirmed in OpenDSS",
            "no: see above"
            if doubts(result)
            else "yes" + ("" if agreed is None else f", and the batch engine agrees to {agreed:.0e} pu"),
        ),
    ]
