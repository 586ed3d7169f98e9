"""Make the charge for each form of equation that `cosim.scenario.costs.base.Forms` offers."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cosim.assessment.money.charges import (
    BatteryCharge,
    Charge,
    DayCharge,
    FixedCharge,
    OfferCharge,
    OutageCharge,
    PeakCharge,
    PlantCharge,
    StepCharge,
    SwitchingCharge,
)
from cosim.assessment.money.custom import custom_charge
from cosim.assessment.money.demand_charges import demand_charges
from cosim.assessment.money.monthly_charges import MinimumCharge, ReactiveCharge, TierCharge
from cosim.assessment.money.quotes import Quotes
from cosim.assessment.reliability.model import reliability_of
from cosim.scenario.billing_months import billing_months
from cosim.scenario.case import Case
from cosim.scenario.costs.base import ByStep, Prices
from cosim.scenario.costs.bill import Minimum, Reactive
from cosim.scenario.costs.energy import Peak
from cosim.scenario.costs.ownership import Capital
from cosim.scenario.costs.plants import PlantCost
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim.scenario.years import Project
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult


class ChargeForms:
    """The forms on one case."""

    def __init__(self, case: Case) -> None:
        self._case = case

    def on_batteries(self, prices: Prices) -> Charge:
        return BatteryCharge(prices=lambda cells: prices)

    def on_investment(self, capital: Capital, annual_share: float) -> Charge:
        scenario = self._case.scenario
        prices = Prices(
            per_battery=annual_share * capital.per_battery,
            per_kw=annual_share * capital.per_kw,
            per_kwh=annual_share * capital.per_kwh,
        )
        quotes = None
        if (scenario.plan.site or scenario.plan.product) and capital is Project.of(scenario).capital:
            quotes = Quotes.of(self._case, capital, annual_share)
        return BatteryCharge(prices=lambda cells: prices, investment_per_annual=1 / annual_share, quotes=quotes)

    def on_cycles(self, per_kwh: float, cycle_life: float) -> Charge:
        return BatteryCharge(prices=lambda cells: self._wear(cells, per_kwh, cycle_life))

    def on_ageing(self, per_kwh: float) -> Charge:
        """Each cycle counts as one through the whole window. The cells that come with the battery pay for one life."""
        scenario = self._case.scenario
        ageing = scenario.plan.ageing
        lives_a_year = max(1 / ageing.calendar_years - 1 / Project.of(scenario).years, 0.0)

        def prices(cells: Cells) -> Prices:
            return self._wear(cells, per_kwh, ageing.cycles_at(cells.window))._replace(per_kwh=per_kwh * lives_a_year)

        return BatteryCharge(prices=prices)

    def _wear(self, cells: Cells, per_kwh: float, cycle_life: float) -> Prices:
        """A cycle moves twice the window's kWh, so the capacity cancels and the cost is linear in throughput."""
        per_kwh_moved = per_kwh / (2 * cells.window * cycle_life)
        per_step = per_kwh_moved * self._case.timeline.annual_hours / cells.hours
        return Prices(charge=per_step * cells.stored_per_kw, discharge=per_step * cells.drawn_per_kw)

    def on_steps(self, by_step: ByStep, detail: Detail = Detail.NONE, export_premium: Floats | float = 0.0) -> Charge:
        return StepCharge(by_step=by_step, detail=detail, export_premium=export_premium)

    def on_days(self, by_step: ByStep, around: Callable[[FlowResult], ByStep], detail: Detail = Detail.NONE) -> Charge:
        return DayCharge(by_step=by_step, around=around, detail=detail)

    def on_peaks(self, peak: Peak) -> Charge:
        return PeakCharge(demand_charges=demand_charges(peak, self._case))

    def on_plants(self, cost: PlantCost) -> Charge:
        case = self._case
        project = Project.of(case.scenario)
        if case.unsized_pv:
            return PlantCharge(per_kw=np.array([cost.per_kw(plant, project) for plant in case.unsized_pv]))
        planned = case.scenario.planned_pv
        built = [(plant.kw, planned[plant.name]) for plant in case.scenario.pv if plant.name in planned]
        by_step = (
            case.timeline.annual_hours / HOURS_PER_YEAR * sum(kw * cost.per_kw(plant, project) for kw, plant in built)
        )
        return StepCharge(by_step=lambda flow: np.broadcast_to(by_step, flow.import_kw.shape))

    def on_offers(self, prices: Floats) -> Charge:
        return OfferCharge(prices=prices)

    def on_calendar(self, per_day: float, per_month: float) -> Charge:
        timeline = self._case.timeline
        months = billing_months(timeline)
        month_hours = months.step_hours * np.bincount(months.of_step)
        per_hour = per_day / 24 + per_month * months.times / months.energy_times / month_hours
        by_step = timeline.tariff_hours * timeline.from_run(per_hour[months.of_step])
        return FixedCharge(
            by_step=lambda flow: np.broadcast_to(by_step, flow.import_kw.shape),
            monthly=per_day * months.days + per_month,
        )

    def on_tiers(self) -> Charge:
        return TierCharge.of(self._case)

    def on_reactive(self, reactive: Reactive) -> Charge:
        return ReactiveCharge.of(reactive, self._case)

    def on_minimum(self, minimum: Minimum) -> Charge:
        costs = self._case.scenario.costs.values()
        billed = [cost for cost in costs if cost.account.bill and cost.weight and not isinstance(cost, Minimum)]
        others = [(cost.weight, charge) for cost in billed if (charge := cost.charge(self._case, self))]
        return MinimumCharge.of(minimum, self._case, others)

    def on_switching(self, per_tap: Floats, per_capacitor: Floats) -> Charge:
        """A regulator that leaves its band moves most of the way back to the middle, so it uses about 2/3 of it."""
        controls = self._case.network.controls
        bands_in_steps = [
            regulator.forward.band * abs(regulator.ratio_per_volt) / controls.taps[regulator.tap].step
            for regulator in controls.regulators
        ]
        slack = np.array(bands_in_steps) / 3
        return SwitchingCharge(per_tap=per_tap, per_capacitor=per_capacitor, slack=slack, detail=Detail.TAPS)

    def on_outages(self, per_kwh: float) -> Charge:
        model = reliability_of(self._case)
        assert model is not None
        return OutageCharge(model=model, per_kwh=per_kwh)

    def by_function(self, function: str, parameters: Mapping[str, Any]) -> Charge:
        return custom_charge(function, parameters)
