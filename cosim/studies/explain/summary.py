"""From two recordings, with and without the batteries in question, to a run's result and tables."""

import numpy as np
import pandas as pd

from cosim.agents.recording import Recording
from cosim.assessment.layout import layout_of
from cosim.assessment.limits.findings import Findings
from cosim.assessment.limits.words import limit_warnings
from cosim.assessment.metrics import cycles_per_year, metrics, ratios
from cosim.assessment.money.objective import Objective
from cosim.assessment.money.quotes import Quotes
from cosim.runs.batteries import BatteryResult
from cosim.runs.data import RunData
from cosim.runs.feeder import OutageResult
from cosim.runs.results import StudyResult
from cosim.runs.search import Search
from cosim.scenario.costs.ownership import Replacement
from cosim.scenario.files.writing import to_toml
from cosim.scenario.resolve.events import steps_of
from cosim.storage.ageing import age
from cosim.studies.explain.business_case import BusinessCase
from cosim.studies.explain.caveats import caveats
from cosim.studies.explain.feeder_tables import feeder_tables
from cosim.studies.explain.offers import describe_services, unkept_offers
from cosim.studies.explain.verification import verify
from cosim_adapters.arrays import Bools
from cosim_adapters.errors import some

_LIMITS = {"voltage_limits_pu", "loading_limit_pct", "import_limits_kw", "import_limits_kvar"}
_INPUTS_SHOWN = 12


def summarise(
    command: str,
    recording: Recording,
    baseline: Recording,
    search: Search,
    business: BusinessCase | None = None,
    set_aside: Bools | None = None,
    workers: int | None = None,
) -> RunData:
    """The money and the limits are those of `business`, which by default is of these two recordings too."""
    case, business = recording.case, business or BusinessCase(recording, baseline)
    verification = verify(recording, workers)
    after, before = business.recording, business.baseline
    findings = Findings(after.case, after.judged, before.judged, set_aside)
    violations, elements = findings.violations(), findings.elements()
    figures, old_figures, backup = describe_figures(recording), describe_figures(baseline), business.backup()
    installed = len(baseline.case.scenario.battery)
    cycles = cycles_per_year(recording.outcome)[0].tolist()
    quotes = Objective(case).quotes
    batteries = [_describe(recording, k, cycles[k], quotes) for k in range(len(case.scenario.battery))]
    sizing_day, tables = (
        business.sizing_day(),
        feeder_tables(recording, baseline) | business.tables() | recording.records(),
    )
    result = StudyResult(
        command=command,
        target=case.label,
        title=case.scenario.title,
        seed=case.scenario.seed,
        repeat=f"cosim {command} scenario.toml",
        assumptions=[*case.notes, *_foresight_notes(recording)],
        steps=len(case.timeline),
        feasible=not violations and (backup is None or backup.holds),
        meets_limits=not any(element.fails for element in elements) and (backup is None or backup.holds),
        violations=violations,
        violated_elements=elements,
        batteries=batteries[installed:],
        installed=batteries[:installed],
        services=describe_services(recording),
        objective=business.accounts.objective(),
        economics=business.economics(),
        limits=case.scenario.feeder.model_dump(mode="json", include=_LIMITS, exclude_none=True),
        coordinates=layout_of(case.network).mapped,
        metrics=figures,
        baseline=old_figures,
        ratios=ratios(figures, old_figures),
        series=list(case.inputs),
        search=search,
        verification=verification,
        backup=backup,
        outages=_outages(recording) or None,
    )
    if sizing_day:
        result.sizing_day, tables["sizing_day"] = sizing_day
    result.warnings = [
        *verification.doubts,
        *after.warnings(),
        *limit_warnings(elements),
        *caveats(after.case, result, business.cash_flow),
    ]
    if shown := [series.name for series in case.inputs if series.name in case.series][:_INPUTS_SHOWN]:
        inputs = {f"series.{name}": case.series[name] for name in shown}
        tables["inputs"] = pd.DataFrame(inputs, index=case.timeline.times.rename("time"))
    result.warnings += unkept_offers(recording)
    return RunData(result, recording.table(), tables, texts={"scenario.toml": to_toml(case.scenario)})


def _foresight_notes(recording: Recording) -> list[str]:
    names = sorted(recording.saw_the_future)
    return [f'The controller of {some(names)} asked for forecasts, under forecast = "perfect".'] if names else []


def _describe(recording: Recording, k: int, cycles: float, quotes: Quotes) -> BatteryResult:
    case = recording.case
    battery = case.scenario.battery[k]
    soc = recording.batteries["soc"][k]
    replacements = [cost for cost in case.scenario.costs.values() if isinstance(cost, Replacement)]
    lives = [cost.cycle_life for cost in replacements if not cost.follows_ageing]
    product, units = quotes.product_of(battery.kw, battery.kwh) or (None, None)
    return BatteryResult(
        name=str(battery.name),
        bus=recording.ports[k].bus,
        phases=[int(case.network.grid.node_number[pair[0]]) for pair in recording.ports[k].pairs],
        kw=battery.kw,
        kwh=battery.kwh,
        kva=battery.kva or battery.kw,
        product=product.label if product else None,
        units=units,
        soc_initial=battery.soc_initial,
        soc_final=soc[-1],
        controller=[
            link.model_dump(by_alias=True, mode="json", exclude_none=True, exclude={"p_kw", "q_kvar"})
            for link in battery.controller
        ],
        saw_the_future=battery.name in recording.saw_the_future,
        clipped_steps=int(recording.batteries["clipped"][k].sum()),
        unsettled_steps=int(recording.batteries["unsettled"][k].sum()),
        ageing=age(np.append(battery.soc_initial or 0.0, soc), case.timeline.hours, battery.ageing),
        cycles_per_year=cycles,
        cycle_life_years=lives[0] / cycles if lives and cycles > 1e-9 else None,
    )


def describe_figures(recording: Recording) -> dict[str, float]:
    """The metrics of a run."""
    figures = {name: float(value[0]) for name, value in metrics(recording.outcome).items()}
    if recording.case.scenario.outage:
        figures |= _outage_energies(recording, range(len(recording.case.timeline)))
    return figures


def _outages(recording: Recording) -> list[OutageResult]:
    return [
        OutageResult(
            line=event.line,
            start=event.start.isoformat(),
            hours=event.hours,
            **_outage_energies(recording, steps_of(event, recording.case.timeline)),
        )
        for event in recording.case.scenario.outage
    ]


def _outage_energies(recording: Recording, steps: range) -> dict[str, float]:
    cut_off, carried = (recording.case.timeline.step_hours * float(kw.sum()) for kw in recording.outage_kw(steps))
    return {"unserved_kwh": max(cut_off - carried, 0.0), "carried_kwh": carried}
