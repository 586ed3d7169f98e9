"""A result in sentences and small tables, for the terminal and the report alike."""

from typing import Any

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
}
_LIMITS = {
    "v_min_pu": ("The lowest voltage", "pu"),
    "v_max_pu": ("The highest voltage", "pu"),
    "loading_max_pct": ("The highest loading", "%"),
}


def number(value: float | None, decimals: int | None = None, sign: str = "") -> str:
    if value is None:
        return "-"
    if decimals is None:
        decimals = 0 if abs(value) >= 1000 or value == 0 else 1 if abs(value) >= 100 else 2
    return f"{round(value, decimals) + 0.0:{sign},.{decimals}f}"


def answer(result: Result) -> str:
    batteries, objective, economics = result["batteries"], result["objective"], result["economics"]
    planned = result["command"] == "plan"
    if not batteries:
        return "Build no battery." if planned else "The feeder was simulated without batteries."
    sites = [f"{number(b['kw'])} kW / {number(b['kwh'])} kWh at bus {b['bus']}" for b in batteries]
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
            f" An investment of {number(economics['investment'])} saves {number(economics['annual_saving'])} a year"
            f" in running costs: payback takes {economics['payback_years']:.1f} years."
        )
    elif economics["investment"] > 0:
        text += f" The investment of {number(economics['investment'])} has no payback."
    return text


def battery_table(result: Result) -> Table:
    rows = [
        [
            battery["name"] + suffix,
            battery["bus"],
            *(number(battery[key], 1) for key in ("kw", "kwh", "cycles_per_year", "cycle_life_years")),
        ]
        for key, suffix in (("batteries", ""), ("installed", " (installed)"))
        for battery in result[key]
    ]
    return ["Battery", "Bus", "kW", "kWh", "Cycles a year", "Cycle life (years)"], rows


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


def violation(record: Result) -> str:
    subject, unit = _LIMITS[record["figure"]]
    return (
        f"{subject} is {record['worst']:.5g} {unit} at {record['time']}, against a limit of {record['limit']:g} "
        f"(broken in {record['steps']} steps; {record['baseline']:.5g} before)."
    )


def assurance(result: Result) -> list[str]:
    check, search = result["verification"], result["search"]
    sentences = ["All limits hold."] if result["feasible"] else []
    sentences.append("All figures are from OpenDSS, in a mosaik co-simulation with live controls.")
    if check["max_voltage_error_pu"] is not None:
        sentences.append(
            f"The batch engine agrees to {check['max_voltage_error_pu']:.0e} pu, "
            f"and to {check['objective_relative_error']:.0e} of the objective."
        )
    if result["command"] == "plan":
        sentences.append(
            f"The search ({search['algorithm']}) took {search['seconds']:.1f} s and {search['power_flows']:,} power "
            f"flows, and tried {search['sites_tried']} of {search['sites']} sites in full."
        )
    return sentences
