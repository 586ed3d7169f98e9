"""A study's result in a planner's sentences, for the terminal and the report alike."""

from collections.abc import Iterator

from cosim.assessment.limits.words import describe_breach
from cosim.runs.batteries import BatteryResult, InverterSize, Size
from cosim.runs.feeder import OPENED, Violation
from cosim.runs.money import amount, money, number
from cosim.runs.plants import PvResult
from cosim.runs.results import StudyResult
from cosim.scenario.costs.base import Ownership
from cosim.scenario.costs.kinds import KINDS
from cosim.scenario.schema.batteries import has_cells

_BATTERIES_LISTED = 5
"""At the top of a report. Its table of batteries has them all."""
_LOOSE_GAP = 0.25


def term_label(result: StudyResult, name: str) -> str:
    """A cost term in a planner's words, with the name that the scenario gave it if that says more."""
    kind = result.objective.kinds.get(name, name)
    label = KINDS[kind].account.label if kind in KINDS else None
    if label is None:
        return name.replace("_", " ").capitalize()
    return label if name == kind else f"{label} ({name})"


def site(battery: Size) -> str:
    """Such as "500 kW / 2,000 kWh at bus 7"."""
    size, phase = f"{number(battery.kw)} kW / {number(battery.kwh)} kWh", ""
    if isinstance(battery, InverterSize) and not has_cells(battery.kwh, battery.kva):
        size = f"an inverter of {number(battery.kva)} kVA without cells"
    elif isinstance(battery, InverterSize) and number(battery.kva) != number(battery.kw):
        size += f" with an inverter of {number(battery.kva)} kVA"
    elif isinstance(battery, BatteryResult):
        phase = f" (phase {'abc'[battery.phases[0] - 1]})" if battery.phases in ([1], [2], [3]) else ""
        if battery.units:
            size += f" ({battery.units} × {battery.product})"
        if not battery.has_cells:
            size = f"an inverter of {number(battery.inverter_kva)} kVA without cells"
        elif number(battery.inverter_kva) != number(battery.kw):
            size += f" with an inverter of {number(battery.inverter_kva)} kVA"
    return f"{size} at bus {battery.bus}{phase}"


def over_the_run(result: StudyResult, value: float) -> str:
    """An amount in the objective's terms, such as "$1,200 a year" or "$24,000 over 20 years"."""
    years, unit = result.objective.years, result.objective.unit
    return amount(value, unit) + (f" over {years:g} years" if years != 1 and "/" not in unit else "")


def years(count: float) -> str:
    return f"{count:g} year{'' if count == 1 else 's'}"


def needs_foresight(result: StudyResult) -> bool:
    """Whether the batteries' schedule was made in knowledge of the future."""
    unforeseen = result.economics.without_foresight
    if unforeseen and unforeseen.is_sized_for_it:
        return False
    return result.steps > 1 and any(
        battery.has_cells and _foresees(battery, is_planned=result.command != "simulate")
        for battery in result.batteries
    )


def _foresees(battery: BatteryResult, is_planned: bool) -> bool:
    """A controller of one's own may have a perfect forecast, and never ask for it."""
    if battery.saw_the_future:
        return True
    return any(
        (link.get("forecast") == "perfect" and (link["kind"] == "optimal" or battery.saw_the_future is None))
        or (link["kind"] == "schedule" and is_planned)
        for link in battery.controller
    )


def state_of_limits(result: StudyResult) -> str:
    """Such as "all hold", or "3 are broken: 1 new, 2 there already and no worse"."""
    beyond = [element for element in result.violated_elements if element.steps]
    binding = [element for element in beyond if element.binds]
    counts = {
        "new": sum(element.status == "new" for element in binding),
        "worse": sum(element.status != "new" and element.worsened for element in binding),
        "there already and no worse": sum(not element.worsened for element in binding),
        "exempt": sum(element.rule == "exempt" for element in beyond),
        "past a default rating": sum(element.rule == "warn" for element in beyond),
        "due for the upgrade": sum(element.rule == "upgrade" for element in beyond),
    }
    if not beyond:
        return "all hold" if result.feasible else "not all hold: see below"
    parts = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
    return f"{len(beyond):,} {'is' if len(beyond) == 1 else 'are'} broken: {parts}"


def pv_plant(plant: PvResult) -> str:
    """Such as "500 kW of PV at bus 6"."""
    return f"{number(plant.kw)} kW of PV at bus {plant.bus}"


def key_facts(result: StudyResult) -> Iterator[tuple[str, str]]:
    """The labels and values at the top of a report."""
    for battery in result.batteries[:_BATTERIES_LISTED]:
        yield f"Battery {battery.name}", site(battery) + (f", in year {battery.year}" if result.shown_year else "")
    if len(result.batteries) > _BATTERIES_LISTED:
        yield "And", f"{len(result.batteries) - _BATTERIES_LISTED} more"
    for plant in result.pv:
        if plant.kw:
            energy = (
                f"{number(plant.kwh_per_year, 0)} kWh a year, and {number(plant.curtailed_kwh_per_year, 0)} curtailed"
            )
            yield "PV", f"{pv_plant(plant)}: {energy}"
    if result.reinforcements:
        price = money(sum(option.price for option in result.reinforcements), result.objective.unit)
        yield "Reinforcements", f"{len(result.reinforcements)}, for {price}"
    yield from business_facts(result)


def business_facts(result: StudyResult) -> Iterator[tuple[str, str]]:
    """Those of the key facts that are on money and limits."""
    economics = result.economics
    unit = result.objective.unit
    if economics.investment:
        own = "plan's" if result.reinforcements or result.builds_pv else "batteries'"
        yield "Investment", money(economics.investment, unit)
        yield "Gross saving", f"{money(economics.annual_saving, unit)} a year, before the {own} own costs"
    if economics.npv is not None:
        terms = f"over {economics.years} years at {100 * (economics.discount_rate or 0):g} %"
        yield (
            "Net present value",
            f"{money(economics.npv, unit)} {terms}{', with perfect foresight' * needs_foresight(result)}",
        )
        unforeseen = economics.without_foresight
        if unforeseen and not unforeseen.is_sized_for_it:
            share = (
                ""
                if (unforeseen.share_of_ideal or 0.0) <= 0
                else f", from {unforeseen.share_of_ideal:z.0%} of the gross saving"
            )
            yield "Without foresight", money(unforeseen.npv, unit) + share
    if result.uncertainty and result.uncertainty.npv:
        spread = result.uncertainty.npv
        yield "In drawn years", f"{money(spread.p10, unit)} to {money(spread.p90, unit)} in eight of ten"
    if economics.npv is not None and (
        economics.lifetime_years is not None or result.wires
    ):  # earlier releases have none of these
        rate = "none" if economics.irr is None else f"{economics.irr:.1%}"
        yield (
            "Rate of return",
            rate if economics.irr_is_unique else "no single one, since the cash flow changes sign again",
        )
        payback = economics.net_payback_years
        yield "Payback", "not within the project" if payback is None else f"{payback:.1f} years, after all costs"
    if economics.cost_per_kwh_delivered is not None and any(battery.has_cells for battery in result.batteries):
        yield "Cost per kWh delivered", f"{money(economics.cost_per_kwh_delivered, unit, 3)}, without the energy"
    if economics.lifetime_years is not None and result.steps > 1 and any(b.has_cells for b in result.batteries):
        yield "Life of the cells", f"{economics.lifetime_years:.1f} years"
    if not economics.investment:
        before = f", against {money(result.objective.baseline, unit)} before" if result.builds else ""
        yield "Total cost", over_the_run(result, result.objective.value) + before
    yield "Limits", state_of_limits(result)
    if economics.without_foresight and not economics.without_foresight.is_sized_for_it:
        as_with_it = "kept as well" if result.meets_limits else "broken no further"
        yield "Limits without foresight", as_with_it if economics.without_foresight.keeps_limits else "NOT kept"
    yield "Confirmed in OpenDSS", "no: see above" if result.verification.doubts else "yes"


def reasons(result: StudyResult) -> Iterator[str]:
    """Why this is the recommendation."""
    objective, upgrade = result.objective, result.economics.upgrade
    gains = sorted(
        ((objective.baseline_terms[name] - cost, name) for name, cost in objective.terms.items()), reverse=True
    )
    largest_change = max((abs(gain) for gain, _ in gains), default=0.0)
    gains = [(gain, name) for gain, name in gains[:3] if gain > max(0.02 * gains[0][0], 1e-4 * largest_change)]
    if gains and result.builds:
        parts = (f"{over_the_run(result, gain)} on {_lower(term_label(result, name))}" for gain, name in gains)
        tax = ", after tax" if objective.after_tax else ""
        is_ideal = result.economics.without_foresight and needs_foresight(result)
        yield f"{'With perfect foresight, the plan' if is_ideal else 'It'} saves {'; '.join(parts)}{tax}."
    if upgrade:
        against = (
            f"{upgrade.trigger} reaches {number(upgrade.worst)} {upgrade.unit}, against a limit of "
            f"{number(upgrade.limit)}"
        )
        due = (
            "no upgrade is due within the project"
            if upgrade.due_year is None
            else f"the upgrade is due at the start of year {upgrade.due_year}"
        )
        yield f"Without batteries, {due}: {against}. The first year is year 0."
    if result.backup and result.backup.holds:
        yield f"From any moment, the batteries carry the backed-up loads for {result.backup.hours:g} hours."
    yield from result.verdict
    yield from _optimality(result)


def _lower(label: str) -> str:
    return label[0].lower() + label[1:]


def _optimality(result: StudyResult) -> Iterator[str]:
    search = result.search
    if wires := result.wires:
        tried = f"{wires.networks_tried:,} networks were solved, for {wires.options:,} options."
        if wires.proven:
            yield f"It is proven that no other set of reinforcements gives a cheaper plan within the limits. {tried}"
        else:
            yield f"The choice is not proven to be the best, since {wires.why_not_proven}. {tried}"
        return
    if search.limits_out_of_reach or not search.sites:
        return
    if search.lower_bound is None:
        reason = f" That is because {search.no_bound_reason}." if search.no_bound_reason else ""
        yield f"No bound on the best possible plan is known, so a better one may exist.{reason}"
    elif not result.batteries and not search.gap:
        yield "No plan within the bounds saves anything, under the sampled model of the feeder."
    else:
        most = result.objective.baseline - search.lower_bound
        claim = f"{'saves more' if most >= 0 else 'adds less'} than {over_the_run(result, abs(most))}"
        distance = f"This one is within {max(search.gap or 0, 1e-4):.2%} of that."
        if (search.gap or 0) > _LOOSE_GAP:
            distance = "That bound is loose, since it does not count whole batteries, and says little of this plan."
        yield f"No plan within the same limits {claim}, under the sampled model of the feeder. {distance}"


def risks(result: StudyResult) -> Iterator[str]:
    """What the money depends on."""
    economics, unit = result.economics, result.objective.unit
    unforeseen = economics.without_foresight
    if unforeseen and not unforeseen.has_surprises:
        yield (
            "This run is one day that repeats, so a controller without foresight meets no surprise. A year of data "
            "shows the real risk."
        )
    if unforeseen and not unforeseen.is_sized_for_it:
        text = f"A controller that sees only its measurements saves {money(unforeseen.annual_saving, unit)} a year"
        yield f"{text} gross, against {money(economics.annual_saving, unit)} with perfect foresight."
        if not unforeseen.keeps_limits:
            yield "Without foresight, the plan's own size does not keep the limits at every step."
        if (unforeseen.best_size or not unforeseen.keeps_limits) and not (result.services or result.pv):
            yield 'To size for that controller, set controller = { kind = "optimal", forecast = "measured" } in [plan].'
        if unforeseen.best_size:
            yield "operation.toml hands on the plan's own size, and best_size.toml the best one without foresight."
        if unforeseen.deferral_years != economics.deferral_years:
            how_long = f"by {years(unforeseen.deferral_years)}" if unforeseen.deferral_years else "not at all"
            yield f"Without foresight, the plan's own size defers the upgrade {how_long}."
    elif economics.npv is not None and needs_foresight(result):
        yield "These figures need perfect foresight of loads and prices. A real controller saves less."
    if (price := economics.break_even_per_kwh) is not None:
        if price <= 0:
            yield f"{'This plan does not' if result.batteries else 'No battery would'} pay even if its cells were free."
        elif result.batteries:
            yield f"This plan breaks even at a price of {money(price, unit)} per kWh of cells."
        else:
            yield f"A battery would begin to pay at a price of about {money(price, unit)} per kWh of cells."
    if economics.npv is not None and result.objective.kinds and (result.batteries or not result.builds):
        priced = {KINDS[kind].account.ownership for kind in result.objective.kinds.values() if kind in KINDS}
        if Ownership.UPKEEP not in priced:
            yield "No upkeep is priced. Add it as [costs.annual]."


def violation(record: Violation) -> str:
    """The sentences on one broken limit."""
    if record.figure == OPENED:
        return describe_breach(record)
    changed = (record.worst, record.steps) != (record.baseline, record.baseline_steps)
    before = f" Before, it was {record.baseline:.5g}, and beyond in {record.baseline_steps:,}." * changed
    return f"{describe_breach(record)} It is beyond it in {record.steps:,} steps.{before}"


def other_warnings(result: StudyResult) -> list[str]:
    """Those that are no doubt about the whole result."""
    return [warning for warning in result.warnings if warning not in result.verification.doubts]
