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
    "unserved_kwh": ("Not served in outages (kWh)", 1),
    "carried_kwh": ("Carried by batteries in outages (kWh)", 1),
    "saifi": ("SAIFI (interruptions a year)", 4),
    "saidi_h": ("SAIDI (hours a year)", 3),
    "eens_kwh": ("Energy not supplied (kWh a year)", 0),
}
_LIMITS = {
    "v_min_pu": ("The lowest voltage", "pu"),
    "v_max_pu": ("The highest voltage", "pu"),
    "loading_max_pct": ("The highest loading", "%"),
    "import_kw": ("The import", "kW"),
    "import_kvar": ("The reactive import", "kvar"),
}


def number(value: float | None, decimals: int | None = None, sign: str = "") -> str:
    if value is None:
        return "-"
    if decimals is None:
        decimals = 0 if abs(value) >= 1000 or value == 0 else 1 if abs(value) >= 100 else 2
    return f"{round(value, decimals) + 0.0:{sign},.{decimals}f}"


def answer(result: Result) -> str:
    batteries, objective, economics = result["batteries"], result["objective"], result["economics"]
    planned = result["command"] != "simulate"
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
            *(number(battery[key], 1) for key in ("kw", "kwh", "cycles_per_year")),
            number(battery["ageing"]["capacity_loss_pct"], 3),
            number(battery["ageing"]["lifetime_years"], 1),
        ]
        for key, suffix in (("batteries", ""), ("installed", " (installed)"))
        for battery in result[key]
    ]
    return ["Battery", "Bus", "kW", "kWh", "Cycles a year", "Capacity lost (%)", "Lifetime (years)"], rows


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


def controller_table(result: Result) -> Table:
    figures = ["peak_import_kw", "loss_kwh", "v_min_pu", "v_max_pu"]
    rows = [
        [
            row["controller"],
            number(row["objective"]),
            number(row["saving"]),
            "-" if row["share_of_best_saving"] is None else f"{row['share_of_best_saving']:z.0%}",
            *(number(row[key], METRICS[key][1]) for key in figures),
            number(row["stored_change_kwh"], 0, "+"),
            "yes" if row["feasible"] else "no",
        ]
        for row in result.get("controllers", ())
    ]
    header = ["Controller", f"Cost ({result['objective']['unit']})", "Saving", "Of the best", "Peak (kW)", "Loss (kWh)"]
    return [*header, "Min (pu)", "Max (pu)", "Stored (kWh)", "Limits hold"], rows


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
    if days := result.get("typical_days"):
        sentences.append(
            f"The plan was made on {len(days['days'])} typical days and replayed on all {sum(days['days'])}. "
            "The typical "
            f"days miss its objective by {days['objective_relative_error'] or 0:+.1%} and its saving by "
            f"{days['saving_relative_error'] or 0:+.1%}, and the net load by "
            f"{number(days['net_load_rms_error_kw'])} kW RMS."
        )
    if search.get("approximations"):
        sentences.append(
            f"In the planner, {'; '.join(search['approximations'])}. Plans were judged by their true cost."
        )
    if result["command"] != "simulate":
        sentences.append(
            f"The search ({search['algorithm']}) took {search['seconds']:.1f} s and {search['power_flows']:,} power "
            f"flows, and tried {search['sites_tried']} of {search['sites']} sites in full."
        )
    return sentences


def statistics_table(benchmark: Result) -> Table:
    decimals = 0 if any(abs(row["best"]) >= 1000 for row in benchmark["statistics"].values()) else 3
    rows = [
        [
            name,
            *(number(row[key], decimals) for key in ("best", "worst", "mean", "median", "std")),
            f"{row['feasible_runs']}/{benchmark['runs']}",
            number(row["evaluations"], 0),
            number(row["seconds"], 2),
            number(row["mean_rank"], 1),
            "-" if row["p_against_best"] is None else f"{row['p_against_best']:.2g}",
        ]
        for name, row in benchmark["statistics"].items()
    ]
    header = [
        "Algorithm",
        "Best",
        "Worst",
        "Mean",
        "Median",
        "Std",
        "Feasible",
        "Evaluations",
        "Seconds",
        "Mean rank",
        "p",
    ]
    return header, rows


def rank_test(benchmark: Result) -> str:
    test = benchmark["rank_test"]
    if test["p_value"] is None:
        return "With one algorithm there is no rank test."
    return (
        f"{test['best']} has the best mean rank. "
        f"The algorithms {'differ' if test['p_value'] < 0.05 else 'cannot be told apart'} "
        f"at the 5 % level (Kruskal-Wallis p = {test['p_value']:.2g}). The column p tests each against {test['best']} "
        "(Mann-Whitney, with Holm's correction)."
    )


def _figure(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:,.5g}"


def reproduction(result: Result, study: str) -> tuple[Table, list[str], Table]:
    """A study's figures, the reasons that they refer to by number, and its plans."""
    figures = [row for row in result["figures"] if row["study"] == study]
    reasons = list(dict.fromkeys(row["reason"] for row in figures if row["reason"]))

    def status(row: Result) -> str:
        if row["reason"]:
            return f"{row['status']} ({reasons.index(row['reason']) + 1})"
        return row["status"] + (f" within {row['tolerance_pct']:g} %" if row["tolerance_pct"] else "")

    rows = [
        [
            row["figure"],
            _figure(row["published"]),
            _figure(row["ours"]),
            number(row["difference_pct"], 2, "+"),
            status(row),
        ]
        for row in figures
    ]
    plans = [
        [
            f"{row['case']} ({row['unit']})",
            *(row["their_plan"], _figure(row["theirs"]), row["our_plan"], _figure(row["ours"])),
            number(row["difference_pct"], 2, "+"),
        ]
        for row in result["plans"]
        if row["study"] == study
    ]
    return (
        (["Figure", "Published", "Ours", "Difference (%)", "Status"], rows),
        [f"({index}) {reason}" for index, reason in enumerate(reasons, 1)],
        (["Under our model", "The paper's plan", "Cost", "Our plan", "Cost", "Difference (%)"], plans),
    )


def engine_table(result: Result) -> Table:
    def pair(row: Result, name: str, unit: str) -> str:
        worst = row.get(f"{name}_max_{unit}")
        return "-" if worst is None else f"{worst:.1e} / {row[f'{name}_rms_{unit}']:.1e}"

    rows = [
        [
            *(row["engine"], row["status"], pair(row, "voltage", "pu"), row.get("voltage_max_node") or "-"),
            *(pair(row, "loss", "kw"), pair(row, "import", "kw"), number(row["seconds"], 3)),
        ]
        for row in result["engines"]
    ]
    return [
        "Engine",
        "Status",
        "Voltage worst / RMS (pu)",
        "Worst at",
        "Loss worst / RMS (kW)",
        "Import worst / RMS (kW)",
        "Seconds",
    ], rows


def comparison(result: Result) -> list[str]:
    """The verdict, and then what there is to say of each engine."""
    tolerances, rows = result["tolerances"], result["engines"]
    within = f"{tolerances['voltage_pu']:g} pu and {tolerances['power_pct']:g} % of loss and import"
    agreeing, others = (
        [row["engine"] for row in rows if row["status"] in own] for own in (["agrees"], ["differs", "failed"])
    )
    if others:
        sentences = [f"Not within {within} of OpenDSS: {', '.join(others)}."]
    elif agreeing:
        sentences = [
            f"Within {within} of OpenDSS, in {result['steps']} step{'s' * (result['steps'] > 1)}: "
            f"{', '.join(agreeing)}."
        ]
    else:
        sentences = ["No other engine solved this case, so nothing was compared."]
    for row in rows:
        worst = [
            f"{name} at {row[key]}" for name in ("voltage", "loss", "import") if row.get(key := f"{name}_max_time")
        ]
        if row["reason"]:
            sentences.append(
                f"{row['engine']} {'was skipped' if row['status'] == 'skipped' else 'failed'}: "
                f"{row['reason'].rstrip('.')}."
            )
        elif worst and result["steps"] > 1:
            sentences.append(f"{row['engine']} is furthest off in {', '.join(worst)}.")
    return sentences
