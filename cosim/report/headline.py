"""The recommendation, with what it is worth. It leads with what is earned without foresight."""

from collections.abc import Sequence

from cosim.report.wires import recommendation
from cosim.report.words import needs_foresight, over_the_run, site, years
from cosim.runs.batteries import Size
from cosim.runs.economics import WithoutForesight
from cosim.runs.money import money, number
from cosim.runs.results import StudyResult

_MOST_NAMED = 3
_CONTROLLER = "a controller that cannot see the future"


def answer(result: StudyResult) -> str:
    """A few sentences, for the top of a report and of the terminal's output."""
    if result.command == "simulate":
        if not result.batteries:
            return "The feeder was simulated without batteries."
        return f"Simulated with {_named(result.batteries)}. {_worth(result)}"
    sentences = [] if result.meets_limits else ["This plan does not meet the limits."]
    unforeseen = result.economics.without_foresight
    weighs_wires = result.wires and (result.reinforcements or limits_need_batteries(result) or result.shown_year)
    if result.builds_pv or (weighs_wires and result.builds):
        sentences += recommendation(result)
    elif not result.batteries:
        sentences.append("Build no battery and no reinforcement." if result.wires else "Build no battery.")
        upgrade = result.economics.upgrade
        if upgrade and upgrade.due_year is not None:
            sentences.append(f"Build the upgrade at the start of year {upgrade.due_year}.")
    elif unforeseen and unforeseen.npv is not None:
        sentences += _without_foresight(result, unforeseen)
    else:
        sentences += _as_planned(result)
    return " ".join([*sentences, *_in_other_years(result)])


def limits_need_batteries(result: StudyResult) -> bool:
    """Whether they are there to meet a limit or for backup, and so may be built although they lose money."""
    uncertainty = result.uncertainty
    if uncertainty and uncertainty.confidence and uncertainty.share_without_batteries < uncertainty.confidence:
        return True
    return bool(result.backup) or any(each.rule == "meet" and each.baseline_steps for each in result.violated_elements)


def _says_what_limits_need(result: StudyResult) -> bool:
    """The results of earlier releases do not."""
    return "violated_elements" in result.model_fields_set


def _as_planned(result: StudyResult) -> list[str]:
    """With no other figure than the plan's own."""
    economics = result.economics
    gain = result.objective.saving if economics.npv is None else economics.npv
    named = _named(result.batteries)
    if result.meets_limits and gain < 0 and not _says_what_limits_need(result):
        return [f"The plan is {named}. It loses money, so build it only if a limit needs it.", _worth(result)]
    if result.meets_limits and gain < 0 and not limits_need_batteries(result):
        return [f"Build no battery: {named} would lose money, and no limit needs it.", _worth(result)]
    return [_recommend(result, named, economics.deferral_years), _worth(result)]


def _without_foresight(result: StudyResult, own: WithoutForesight) -> list[str]:
    economics = result.economics
    unit = result.objective.unit
    named = _named(result.batteries)
    better = own.best_size
    npv = better.npv if better else own.npv
    loses_money = result.meets_limits and (npv or 0.0) < 0
    if loses_money and not _says_what_limits_need(result):
        return [
            f"The plan is {named}. Under {_CONTROLLER}, it has a net present value of {money(own.npv, unit)}, so build "
            "it only if a limit needs it."
        ]
    if loses_money and not limits_need_batteries(result):
        sentences = [
            f"Build no battery. Under {_CONTROLLER}, {named} has a net present value of {money(own.npv, unit)}, "
            "and no limit needs it."
        ]
        if len(own.sizes) > 1:
            sentences.append("No other size that was tried pays either.")
        if (economics.npv or 0.0) > 0:
            sentences.append(f"It pays only with perfect foresight, which gives {money(economics.npv, unit)}.")
        return [*sentences, "The figures below are for that battery."]
    chosen = better or own
    investment = better.investment if better else economics.investment
    sentences = [
        _recommend(result, _named(better.batteries) if better else named, chosen.deferral_years),
        f"For an investment of {money(investment, unit)}, the net present value is {money(npv, unit)} under "
        f"{_CONTROLLER}, {_limits_then(result, chosen.keeps_limits)}.",
    ]
    if better:
        breaks = "" if own.keeps_limits else ", and breaks a limit"
        sentences.append(
            f"The figures below are for {named}. That is worth {money(economics.npv, unit)} with perfect foresight, "
            f"but {money(own.npv, unit)} without{breaks}."
        )
    elif not own.is_sized_for_it:
        sentences.append(f"With perfect foresight, it is {money(economics.npv, unit)}.")
    return sentences


def _limits_then(result: StudyResult, keeps_limits: bool) -> str:
    if not result.meets_limits:
        return f"and it comes {'as' if keeps_limits else 'less'} close to the limits then"
    if not keeps_limits:
        return "but the limits do not hold then"
    if not result.feasible:
        return "and the limits hold then, but for some that were broken already and get no worse"
    return "and the limits hold then"


def _recommend(result: StudyResult, named: str, deferral_years: int | None) -> str:
    sentence = f"Build {named}" if result.meets_limits else f"The closest is {named}"
    upgrade = result.economics.upgrade
    if upgrade and deferral_years:
        sentence += (
            f", and defer the upgrade by {years(deferral_years)}, to year {(upgrade.due_year or 0) + deferral_years}"
        )
    return f"{sentence}."


def _worth(result: StudyResult) -> str:
    economics = result.economics
    unit = result.objective.unit
    if economics.npv is None:
        saving = result.objective.saving
        return f"The cost {'falls' if saving >= 0 else 'rises'} by {over_the_run(result, abs(saving))}."
    foresight = " with perfect foresight" if needs_foresight(result) else ""
    investment = money(economics.investment, unit)
    return f"For an investment of {investment}, the net present value is {money(economics.npv, unit)}{foresight}."


def _in_other_years(result: StudyResult) -> list[str]:
    uncertainty = result.uncertainty
    if uncertainty is None:
        return []
    unforeseen = result.economics.without_foresight
    subject = f"With {_named(result.batteries)}, the" if unforeseen and unforeseen.best_size else "The"
    sentence = f"{subject} limits hold in {uncertainty.share_within_limits:.0%} of {uncertainty.draws:,} drawn years"
    if uncertainty.confidence and uncertainty.share_within_limits < uncertainty.confidence:
        sentence += f", which is short of the {uncertainty.confidence:.0%} that were asked for"
    return [f"{sentence}."]


def _named(batteries: Sequence[Size]) -> str:
    if len(batteries) <= _MOST_NAMED:
        return " and ".join(map(site, batteries))
    kw = sum(battery.kw for battery in batteries)
    kwh = sum(battery.kwh for battery in batteries)
    return f"{len(batteries)} batteries, {number(kw)} kW / {number(kwh)} kWh in all"
