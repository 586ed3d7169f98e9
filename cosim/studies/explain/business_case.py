"""The money, the backup and the deciding day of a run with batteries, against the same run without them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cosim.agents.recording import Recording
from cosim.assessment.money.accounts import Accounts
from cosim.assessment.money.bill import monthly_bill
from cosim.assessment.money.cash_flow import UpgradeYears, upgrade_payments, upgrade_year
from cosim.assessment.money.reinforcements import Built
from cosim.assessment.outcome import StagedOutcome
from cosim.assessment.reliability.reserve import Reserve
from cosim.runs.batteries import BackupResult, SizingDay, Survival
from cosim.runs.economics import Deferral, Economics, UpgradeResult
from cosim.scenario.costs.base import BillColumn
from cosim.scenario.timeline import Timeline
from cosim.scenario.years import Project
from cosim.storage.design import Design
from cosim_adapters.arrays import Ints

_OUTAGE_HOURS = (1, 2, 4, 8, 12, 24, 48)
_FULL_USE = 0.98
"""Of the most that the batteries do on any day."""
_NO_USE = 1e-6
"""In kWh or kvar."""


class UpgradeOutlook(NamedTuple):
    """What the screening found of `[costs.upgrade]`."""

    due: int
    """The year in which it is built without batteries. It is the project's length if it is not due within that."""
    worst: float
    """What the figure that sets it off reaches within the project, without batteries."""
    deferrals: tuple[Deferral, ...]
    built: int | None = None
    """With the plan, where that took runs of further years. Else the planned ones tell it."""


@dataclass(frozen=True)
class BusinessCase:
    """The recordings may be of several planned years."""

    recording: Recording
    baseline: Recording
    upgrade: UpgradeOutlook | None = None
    settles_charge: bool = False
    """See `cash_flow`."""
    wires: tuple[Built, ...] = ()
    """The reinforcements that the baseline lacks."""
    stages: tuple[StagedOutcome, StagedOutcome] | None = None
    """Where things are built in different years: all the planned ones, of which the recordings are the last."""

    @property
    def upgrade_due(self) -> int | None:
        return self.upgrade.due if self.upgrade else None

    @cached_property
    def _upgrade_years(self) -> UpgradeYears | None:
        if self.upgrade is None:
            return None
        if self.upgrade.built is not None:
            return UpgradeYears(self.upgrade.due, self.upgrade.built)
        return UpgradeYears(self.upgrade.due, upgrade_year(self.recording.outcome, self.upgrade.due))

    @cached_property
    def accounts(self) -> Accounts:
        after, before = self.stages or (self.recording.outcome, self.baseline.outcome)
        return Accounts(after, before, self._upgrade_years, self.settles_charge, self.wires)

    @property
    def cash_flow(self) -> pd.DataFrame:
        return self.accounts.cash_flow

    @property
    def _project(self) -> Project:
        return Project.of(self.recording.case.scenario)

    @property
    def _new(self) -> Design:
        """The batteries that the baseline lacks."""
        design = self.recording.outcome.design
        return design.with_batteries(design.batteries[len(self.baseline.ports) :])

    @property
    def _has_new_pv(self) -> bool:
        return len(self.recording.case.scenario.pv) > len(self.baseline.case.scenario.pv)

    def economics(self) -> Economics:
        """The figures that follow from the cash flow."""
        economics = self.accounts.economics()
        if self.upgrade and self._upgrade_years:
            built = self._upgrade_years.built
            economics.deferral_years = built - self.upgrade.due
            economics.years = self._project.years
            economics.discount_rate = self._project.discount_rate
            economics.upgrade = self._describe_upgrade(self.upgrade, built)
        return economics

    def _describe_upgrade(self, outlook: UpgradeOutlook, built: int) -> UpgradeResult:
        case = self.recording.case
        project = self._project
        upgrade = case.scenario.upgrade
        assert upgrade is not None
        return UpgradeResult(
            price=upgrade.weight * upgrade.price,
            trigger=f"the loading of {case.network.grid.monitored.capitalize()}" if upgrade.element else "the import",
            unit="%" if upgrade.element else "kW",
            limit=upgrade.import_limit_kw or upgrade.loading_limit_pct,
            worst=outlook.worst,
            due_year=outlook.due if outlook.due < project.years else None,
            built_year=built if min(built, outlook.due) < project.years else None,
            present_cost=float(upgrade_payments(case, outlook.due, outlook.due) @ project.discounts),
            deferrals=list(outlook.deferrals),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """The cash flow, where something is built and has a `capital` term, and the first recorded year's bill."""
        tables = {}
        if self._project.capital and (self._new.batteries or self.wires or self._has_new_pv):
            tables["cash_flow"] = self.cash_flow
        after, before = (monthly_bill(dict(run.outcome.by_year())[0]) for run in (self.recording, self.baseline))
        if before.filter(list(BillColumn)).to_numpy().any():
            tables["bill"] = after.join(before.add_prefix("baseline.")).rename_axis("month").reset_index()
        return tables

    def backup(self) -> BackupResult | None:
        """How well the batteries carry the backup loads. None if the plan asks for no backup."""
        case = self.recording.case
        settings = case.scenario.plan.backup
        needed = Reserve.of(case)
        if settings is None or needed is None:
            return None
        survived = {}
        for hours in sorted({*_OUTAGE_HOURS, settings.hours}):
            lasts = (Reserve.of(case, hours) or needed).shortfall(self.recording.outcome.plans)[0] == 0
            survived[hours] = min(float(lasts[period.steps].mean()) for period in case.timeline.periods)
        return BackupResult(
            hours=settings.hours,
            holds=survived[settings.hours] == 1,
            need_kw=needed.kw.max(),
            need_kwh=needed.kwh.max(),
            survived=[Survival(hours=hours, share=share) for hours, share in survived.items()],
        )

    def sizing_day(self) -> tuple[SizingDay, pd.DataFrame] | None:
        """Of the days on which the batteries swing through the most energy, the one with the highest flow without them.

        For inverters without cells, their power counts instead. None if they do nothing.
        """
        timeline = self.recording.case.timeline
        new = self._new
        if not new.batteries or len(timeline.single_year) == 1:
            return None
        q_kvar = new.q_kvar.sum(axis=0)
        start_kwh = new.start_kwh.sum(axis=0)
        end_kwh = new.kwh @ self.recording.batteries["soc"][len(self.baseline.ports) :]
        days = _calendar_days(timeline)
        if any(battery.has_cells for battery in new.batteries):
            use = [np.ptp(np.append(start_kwh[day], end_kwh[day])) / timeline.capacity[day[0]] for day in days]
        else:
            use = [np.abs(q_kvar[day]).max() for day in days]
        most_use = max(use)
        if most_use < _NO_USE:
            return None
        before_kw = self.baseline.outcome.flow.import_kw[0]
        fullest_days = [day for day, used in zip(days, use, strict=True) if used >= _FULL_USE * most_use]
        steps = max(fullest_days, key=lambda day: np.abs(before_kw[day]).max())
        columns = {
            "baseline.import_kw": before_kw,
            "import_kw": self.recording.outcome.flow.import_kw[0],
            "p_kw": new.p_kw.sum(axis=0),
            "q_kvar": q_kvar,
            "soc": end_kwh / new.kwh.sum(),
        }
        times = timeline.times[steps].rename("time")
        table = pd.DataFrame({name: values[steps] for name, values in columns.items()}, times)
        year = timeline.year_of(steps[0]) if len(timeline.periods) > 1 else None
        return SizingDay(date=times[0].date().isoformat(), year=year), table


def _calendar_days(timeline: Timeline) -> list[Ints]:
    """The steps of each. A period of up to 24 hours is one day, whenever it starts."""
    starts = {period.start for period in timeline.periods[1:]}
    if timeline.hours / len(timeline.periods) > 24:
        starts.update(np.flatnonzero(np.diff(timeline.clock_hours // 24)) + 1)
    return np.split(np.arange(len(timeline)), sorted(starts))
