"""A plan with reinforcements, in sentences and tables."""

from collections.abc import Iterator, Sequence

from cosim.report.tables import NONE, Table
from cosim.report.words import needs_foresight, over_the_run, pv_plant, site
from cosim.runs.batteries import BatteryResult
from cosim.runs.economics import WithoutForesight
from cosim.runs.money import currency_of, money, number
from cosim.runs.results import StudyResult
from cosim.runs.wires import Alternative, NamedYear, SizeInYear

_KINDS = {"nothing": "Do nothing", "wires": "Wires alone", "batteries": "Batteries alone", "mix": "The plan"}
_MOST_NAMED = 3
"""Of each kind, in the headline. The tables have them all."""
_CONTROLLER = "a controller that cannot see the future"


def _alternative(result: StudyResult, kind: str) -> Alternative | None:
    alternatives = result.wires.alternatives if result.wires else []
    return next((each for each in alternatives if each.kind == kind), None)


def _is_staged(result: StudyResult) -> bool:
    alternatives = result.wires.alternatives if result.wires else []
    return any(each.year for plan in alternatives for each in (*plan.reinforcements, *plan.batteries))  # type: ignore[attr-defined]


def _built(
    reinforcements: Sequence[NamedYear], batteries: Sequence[SizeInYear | BatteryResult], names_years: bool
) -> list[str]:
    """Each thing that is built, the earliest first."""
    things = [(option.year, f'"{option.name}"') for option in reinforcements]
    things += [(battery.year, site(battery)) for battery in batteries]
    things.sort(key=lambda thing: thing[0])
    return [f"{name} in year {year}" if names_years else name for year, name in things]


def _in_short(result: StudyResult) -> str:
    options = result.reinforcements
    batteries = result.batteries
    parts = _built(
        options if len(options) <= _MOST_NAMED else [],
        batteries if len(batteries) <= _MOST_NAMED else [],
        _is_staged(result),
    )
    if len(options) > _MOST_NAMED:
        parts.insert(0, f"{len(options)} reinforcements")
    if len(batteries) > _MOST_NAMED:
        kw = sum(battery.kw for battery in batteries)
        kwh = sum(battery.kwh for battery in batteries)
        parts.append(f"{len(batteries)} batteries of {number(kw)} kW / {number(kwh)} kWh in all")
    parts[:0] = [pv_plant(plant) for plant in result.pv if plant.kw]
    if not batteries:
        parts.append("no battery")
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last


def recommendation(result: StudyResult) -> list[str]:
    """The headline of a plan that builds something, from a choice that had reinforcements or PV in it."""
    economics = result.economics
    unit = result.objective.unit
    sentences = [f"{'Build' if result.meets_limits else 'The closest is'} {_in_short(result)}."]
    foresight = " with perfect foresight" if needs_foresight(result) else ""
    if economics.npv is None:
        saving = result.objective.saving
        return [*sentences, f"The cost {'falls' if saving >= 0 else 'rises'} by {over_the_run(result, abs(saving))}."]
    sentences.append(
        f"For an investment of {money(economics.investment, unit)}, the net present value against doing nothing is "
        f"{money(economics.npv, unit)}{foresight}."
    )
    wires = _alternative(result, "wires")
    has_other_way = bool(result.batteries and wires and wires.meets_limits)
    unforeseen = economics.without_foresight
    if unforeseen and unforeseen.npv is not None and not unforeseen.is_sized_for_it:
        limits = "" if unforeseen.keeps_limits else ", and the limits do not hold as well"
        sentences.append(f"Under {_CONTROLLER}, it is {money(unforeseen.npv, unit)}{limits}.")
        sentences += _beside_pv(result, unforeseen)
        if has_other_way and wires and (not unforeseen.keeps_limits or unforeseen.npv < -wires.present_cost):
            other = "Wires alone need no foresight, and keep" if wires.reinforcements else "Building nothing keeps"
            return [*sentences, f"{other} the limits for a net present value of {money(-wires.present_cost, unit)}."]
    if has_other_way and wires and wires.reinforcements:
        sentences.append(f"With wires alone, it is {money(-wires.present_cost, unit)}.")
    return sentences


def _beside_pv(result: StudyResult, unforeseen: WithoutForesight) -> list[str]:
    """What does better than the plan's batteries, under that controller."""
    alone = result.economics.npv_of_pv_alone
    if alone is None:
        return []
    unit = result.objective.unit
    best = unforeseen.best_size or unforeseen
    if best.npv is None or (alone > best.npv and not any(each.rule == "meet" for each in result.violated_elements)):
        return [f"Then the PV alone does better, at {money(alone, unit)}."]
    if better := unforeseen.best_size:
        return [
            f"Then {' and '.join(map(site, better.batteries))} does best beside that PV, at {money(best.npv, unit)}."
        ]
    return []


def alternatives_table(result: StudyResult) -> Table:
    """Doing nothing, wires alone, batteries alone and the plan."""
    if result.wires is None:
        return NONE
    currency = currency_of(result.objective.unit)
    header = [
        "The best of each kind",
        f"Investment ({currency})",
        f"Present cost beyond doing nothing ({currency})",
        "Losses (kWh a year)",
        "Limits broken",
    ]
    rows = [
        [
            _KINDS[plan.kind],
            number(plan.investment, 0),
            number(plan.present_cost, 0),
            number(plan.loss_kwh_per_year, 0),
            f"{plan.failing:,}" if plan.failing else "none",
        ]
        for plan in _in_order(result)
    ]
    return Table(header, rows)


def _in_order(result: StudyResult) -> list[Alternative]:
    return [plan for kind in _KINDS if (plan := _alternative(result, kind))]


def alternatives_in_words(result: StudyResult) -> Iterator[str]:
    """What each builds, and what it leaves broken."""
    for plan in _in_order(result):
        built = "; ".join(_built(plan.reinforcements, plan.batteries, _is_staged(result)))
        parts = [] if plan.kind == "nothing" else [f"{built or 'nothing is worth building'}."]
        if plan.worst_failure:
            parts.append(plan.worst_failure)
        if parts:
            yield f"{_KINDS[plan.kind]}: {' '.join(parts)}"


def reinforcement_table(result: StudyResult) -> Table:
    """A row for each option that is built."""
    currency = currency_of(result.objective.unit)
    header = [
        "Reinforcement",
        "In year",
        f"Price ({currency})",
        "Life (years)",
        f"Cost while it stands ({currency} a year)",
        "Elements",
    ]
    rows = [
        [
            option.name,
            str(option.year),
            number(option.price, 0),
            f"{option.years:g}",
            number(option.annual_cost, 0),
            str(len(option.elements)),
        ]
        for option in result.reinforcements
    ]
    return Table(header, rows)
