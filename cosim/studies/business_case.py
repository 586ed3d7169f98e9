"""The money, the backup and the deciding day of a run with batteries, against the same run without them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cosim.agents.recording import Recording
from cosim.assessment.bill import monthly_bill
from cosim.assessment.cash_flow import appraise, cash_flow, planned_years, upgrade_payments, upgrade_year, yearly_costs
from cosim.assessment.objective import Objective
from cosim.assessment.reserve import Reserve
from cosim.runs.batteries import BackupResult, SizingDay, Survival
from cosim.runs.economics import Deferral, Economics, ObjectiveResult, UpgradeResult
from cosim.scenario.years import Project

_OUTAGE_HOURS = (1, 2, 4, 8, 12, 24, 48)
_FULL_USE = 0.98


@dataclass(frozen=True)
class BusinessCase:
    """The recordings may be of several planned years."""

    recording: Recording
    baseline: Recording
    upgrade_due: int | None = None
    """Without batteries, where the upgrade is part of the case."""
    upgrade_worst: float = 0.0
    deferrals: tuple[Deferral, ...] = ()

    @cached_property
    def cash_flow(self) -> pd.DataFrame:
        return cash_flow(self.recording.outcome, self.baseline.outcome, self.upgrade_due)

    @property
    def _project(self) -> Project:
        return Project.of(self.recording.case.scenario)

    @property
    def _new(self) -> slice:
        return slice(len(self.baseline.ports), len(self.recording.ports))

    def objective(self) -> ObjectiveResult:
        """The objective and its terms, with and without the batteries."""
        scenario = self.recording.case.scenario
        terms, baseline_terms = self._terms(self.recording), self._terms(self.baseline)
        return ObjectiveResult(
            value=sum(terms.values()),
            baseline=sum(baseline_terms.values()),
            unit=Objective(self.recording.case).unit,
            years=scenario.objective.years,
            terms=terms,
            baseline_terms=baseline_terms,
            kinds={name: scenario.costs[name].kind for name in terms},
        )

    def _terms(self, run: Recording) -> dict[str, float]:
        case, project, years = self.recording.case, self._project, self.recording.case.scenario.objective.years
        if not case.timeline.years:
            return {name: float(value[0]) for name, value in Objective(case).terms(run.outcome).items()}
        terms = {name: years * project.levelised(costs) for name, costs in yearly_costs(run.outcome).items()}
        if (due := self.upgrade_due) is not None:
            name = next(name for name, cost in case.scenario.costs.items() if cost is case.scenario.upgrade)
            built = due if run is self.baseline else upgrade_year(run.outcome, due)
            terms[name] = years * float(upgrade_payments(case, built, due) @ project.discounts) / project.annuity
        return terms

    def economics(self) -> Economics:
        """The figures that follow from the cash flow."""
        case, project = self.recording.case, self._project
        economics = appraise(self.cash_flow, project)
        economics.planned_years = [year.number for year in case.timeline.years] or None
        if (upgrade := case.scenario.upgrade) and (due := self.upgrade_due) is not None:
            built = upgrade_year(self.recording.outcome, due)
            economics.deferral_years = built - due
            economics.years, economics.discount_rate = project.years, project.discount_rate
            economics.upgrade = UpgradeResult(
                price=upgrade.weight * upgrade.price,
                trigger=f"the loading of {case.network.grid.monitored.capitalize()}"
                if upgrade.element
                else "the import",
                unit="%" if upgrade.element else "kW",
                limit=upgrade.import_limit_kw or upgrade.loading_limit_pct,
                worst=self.upgrade_worst,
                due_year=due if due < project.years else None,
                built_year=built if min(built, due) < project.years else None,
                present_cost=float(upgrade_payments(case, due, due) @ project.discounts),
                deferrals=list(self.deferrals),
            )
        return economics

    def tables(self) -> dict[str, pd.DataFrame]:
        """The cash flow, where there are new batteries and a `capital` term, and year 0's bill by month."""
        tables = {"cash_flow": self.cash_flow} if self._project.capital and self.recording.ports[self._new] else {}
        after, before = (monthly_bill(next(planned_years(run.outcome))[1]) for run in (self.recording, self.baseline))
        if before[["energy", "demand"]].to_numpy().any():
            tables["bill"] = after.join(before.add_prefix("baseline.")).rename_axis("month").reset_index()
        return tables

    def backup(self) -> BackupResult | None:
        """How well the batteries carry the backup loads. None if the plan asks for no backup."""
        case, plans = self.recording.case, self.recording.outcome.plans
        if (settings := case.scenario.plan.backup) is None or (needed := Reserve.of(case)) is None:
            return None
        survived = {}
        for hours in sorted({*_OUTAGE_HOURS, settings.hours}):
            lasts = (Reserve.of(case, hours) or needed).shortfall(plans)[0] == 0
            survived[hours] = min(float(lasts[steps].mean()) for steps in case.timeline.periods)
        return BackupResult(
            hours=settings.hours,
            holds=survived[settings.hours] == 1,
            need_kw=needed.kw.max(),
            need_kwh=needed.kwh.max(),
            survived=[Survival(hours=hours, share=share) for hours, share in survived.items()],
        )

    def sizing_day(self) -> tuple[SizingDay, pd.DataFrame] | None:
        """Of the days on which the batteries swing through the most energy, the one with the highest flow without them.

        For inverters without cells, their power counts instead.
        """
        timeline, plans, new = self.recording.case.timeline, self.recording.outcome.plans, self._new
        if not plans.cells[new] or len(timeline.one_year or timeline) == 1:
            return None
        kwh, p_kw, q_kvar = plans.kwh[0, new], plans.p_kw[0, new].sum(axis=0), plans.q_kvar[0, new].sum(axis=0)
        start, end = plans.start_kwh[0, new].sum(axis=0), kwh @ self.recording.batteries["soc"][new]
        before = self.baseline.outcome.flow.import_kw[0]
        starts = [period.start for period in timeline.periods[1:]]
        midnights = np.flatnonzero(np.diff(timeline.clock_hours // 24)) + 1
        one_day = timeline.hours / len(timeline.periods) <= 24
        days = np.split(np.arange(len(timeline)), starts if one_day else sorted({*starts, *midnights}))
        if kwh.sum() > 1e-4 * plans.kva[0, new].sum():
            use = (
                np.array([np.ptp(np.append(start[day], end[day])) for day in days])
                / timeline.by_year("capacity")[[day[0] for day in days]]
            )
        else:
            use = np.array([np.abs(q_kvar[day]).max() for day in days])
        if use.max() < 1e-6:
            return None
        steps = max(
            (days[index] for index in np.flatnonzero(use >= _FULL_USE * use.max())),
            key=lambda day: np.abs(before[day]).max(),
        )
        columns = {
            "baseline.import_kw": before,
            "import_kw": self.recording.outcome.flow.import_kw[0],
            "p_kw": p_kw,
            "q_kvar": q_kvar,
            "soc": end / kwh.sum(),
        }
        table = pd.DataFrame(
            {name: values[steps] for name, values in columns.items()}, timeline.times[steps].rename("time")
        )
        year = round(timeline.by_year("number")[steps[0]]) if len(timeline.years) > 1 else None
        return SizingDay(date=timeline.times[steps[0]].date().isoformat(), year=year), table
