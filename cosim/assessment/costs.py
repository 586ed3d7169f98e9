"""The cost terms that a scenario can name, each in money per year."""

from collections.abc import Callable
from functools import singledispatch

import numpy as np

from cosim.assessment.custom import custom_term
from cosim.assessment.demand_charges import demand_charges
from cosim.assessment.quotes import Quotes
from cosim.assessment.reliability import reliability_of
from cosim.assessment.terms import BatteryTerm, DayTerm, OutageTerm, PeakTerm, Prices, StepTerm, SwitchingTerm, Term
from cosim.scenario import costs
from cosim.scenario.case import Case
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim.scenario.years import Project
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult


def capital_recovery_factor(rate: float, years: float) -> float:
    """The annual payment that repays 1 over `years` (Zhang and Wang 2022, eq. 7)."""
    return rate / (1 - (1 + rate) ** -years) if rate > 1e-12 else 1 / years


@singledispatch
def make_term(cost: costs.Cost, case: Case) -> Term:
    raise NotImplementedError(type(cost).__name__)


@make_term.register
def _capital(cost: costs.Capital, case: Case) -> Term:
    """Zhang and Wang 2022, eq. 6; without discounting, Pompern et al. 2023, eq. 12."""
    factor = capital_recovery_factor(cost.discount_rate, cost.years) * cost.net_share
    prices = Prices(factor * cost.per_battery, factor * cost.per_kw, factor * cost.per_kwh)
    settings, quotes = case.scenario.plan, None
    if (settings.site or settings.product) and cost is Project.of(case.scenario).capital:
        quotes = Quotes.of(case, cost, factor)
    return BatteryTerm(lambda cells: prices, investment_per_annual=1 / factor, quotes=quotes)


@make_term.register
def _replacement(cost: costs.Replacement, case: Case) -> Term:
    """Pompern et al. 2023, eqs. 8, 9 and 17: the cells' price over their lifetime in years.

    A cycle moves twice the SoC window's kWh, so the capacity cancels and the cost is linear in throughput.
    """

    def prices(cells: Cells) -> Prices:
        per_kwh_moved = cost.per_kwh / (2 * cells.window * cost.cycle_life)
        per_step = per_kwh_moved * case.timeline.annual_hours / cells.hours
        return Prices(charge=per_step * cells.stored_per_kw, discharge=per_step * cells.drawn_per_kw)

    return BatteryTerm(prices)


@make_term.register
def _energy(cost: costs.Energy, case: Case) -> Term:
    hours = case.timeline.tariff_hours
    buy, sell = hours * case.price(None), hours * case.export_price()

    def by_step(flow: FlowResult) -> Floats:
        bill = flow.import_kw * np.where(flow.import_kw > 0, buy, sell)
        return bill if cost.include_losses else bill - buy * flow.loss_kw

    return StepTerm(by_step, export_premium=buy - sell)


@make_term.register
def _loss(cost: costs.Loss, case: Case) -> Term:
    """Pompern et al. 2023, eq. 15; Zhang and Wang 2022, eq. 13."""
    price = case.timeline.tariff_hours * case.price(cost.per_kwh)
    return StepTerm(lambda flow: price * flow.loss_kw)


@make_term.register
def _peak(cost: costs.Peak, case: Case) -> Term:
    """Pompern et al. 2023, eq. 16."""
    return PeakTerm(demand_charges(cost, case.timeline, case.import_so_far_kw))


@make_term.register
def _voltage_deviation(cost: costs.VoltageDeviation, case: Case) -> Term:
    """Pompern et al. 2023, eq. 14; Zhang et al. 2023, eq. 10."""
    price = case.timeline.annual_hours * cost.per_pu_hour
    return StepTerm(lambda flow: price * flow.voltage_deviation_pu)


@make_term.register
def _annual(cost: costs.Annual, case: Case) -> Term:
    """Zhang and Wang 2022, eq. 9; Zhang et al. 2023, eq. 17."""
    return BatteryTerm(lambda cells: Prices(per_kw=cost.per_kw_year, per_kwh=cost.per_kwh_year))


def _per_kwh_annualised(cost: costs.CellChanges, worth_after: Callable[[Floats], Floats]) -> Term:
    years = cost.every_years * np.arange(1.0, cost.times + 1)
    per_kwh = capital_recovery_factor(cost.discount_rate, cost.years) * float(worth_after(years).sum())
    return BatteryTerm(lambda cells: Prices(per_kwh=per_kwh))


@make_term.register
def _scheduled_replacement(cost: costs.ScheduledReplacement, case: Case) -> Term:
    """Zhang and Wang 2022, eq. 11."""
    ratio = (1 - cost.price_decline) / (1 + cost.discount_rate)
    return _per_kwh_annualised(cost, lambda years: cost.per_kwh * ratio**years)


@make_term.register
def _recycling(cost: costs.Recycling, case: Case) -> Term:
    """Zhang and Wang 2022, eq. 12, which values each credit by the sinking-fund factor."""
    rate = cost.discount_rate
    return _per_kwh_annualised(cost, lambda years: -cost.per_kwh * rate / ((1 + rate) ** years - 1))


@make_term.register
def _arbitrage(cost: costs.Arbitrage, case: Case) -> Term:
    """Zhang and Wang 2022, eq. 10."""
    hours = case.timeline.tariff_hours
    prices = Prices(charge=hours * case.price(cost.buy_per_kwh), discharge=-hours * case.price(cost.sell_per_kwh))
    return BatteryTerm(lambda cells: prices, ownership=False)


@make_term.register
def _apparent_loss(cost: costs.ApparentLoss, case: Case) -> Term:
    """Zhang et al. 2023, eq. 11."""
    price = case.timeline.annual_hours * cost.per_kvah
    return StepTerm(lambda flow: price * np.hypot(flow.loss_kw, flow.loss_kvar))


@make_term.register
def _mean_loss(cost: costs.MeanLoss, case: Case) -> Term:
    """Wong et al. 2019, eq. 10."""
    share = case.timeline.annual_hours / HOURS_PER_YEAR
    return StepTerm(lambda flow: share * flow.loss_kw)


@make_term.register
def _line_loading(cost: costs.LineLoading, case: Case) -> Term:
    """Zhang et al. 2023, eq. 15."""
    price = case.timeline.annual_hours * cost.per_pu_hour / 100
    return StepTerm(lambda flow: price * flow.get("loading_sum_pct"), Detail.LOADING)


@make_term.register
def _generation(cost: costs.Generation, case: Case) -> Term:
    """The first part of Zhang and Wang 2022, eq. 15. Its second part is a `peak` term."""

    def by_step(flow: FlowResult) -> Floats:
        mw = np.maximum(flow.import_kw, 0) / 1000
        return case.timeline.annual_hours * ((cost.a_per_mw2_hour * mw + cost.b_per_mwh) * mw + cost.c_per_hour)

    return StepTerm(by_step, export_premium=case.timeline.annual_hours * cost.b_per_mwh / 1000)


@make_term.register
def _import_fluctuation(cost: costs.ImportFluctuation, case: Case) -> Term:
    """Zhang and Wang 2022, eq. 16."""
    timeline = case.timeline
    price = cost.per_kw_day * timeline.annual_hours / 24

    def root(flow: FlowResult) -> Floats:
        return np.sqrt(24 * timeline.day_mean((flow.import_kw - timeline.day_mean(flow.import_kw)) ** 2))

    def around(centre: FlowResult) -> Callable[[FlowResult], Floats]:
        mean = timeline.day_mean(centre.import_kw)
        size = np.maximum(root(centre), 1e-4 * np.abs(centre.import_kw).max() + 1e-9)
        return lambda flow: price * 24 * (flow.import_kw - mean) ** 2 / (2 * size)

    return DayTerm(lambda flow: price * root(flow), around)


@make_term.register
def _voltage_fluctuation(cost: costs.VoltageFluctuation, case: Case) -> Term:
    """Zhang and Wang 2022, eq. 17."""
    timeline = case.timeline
    price = cost.per_pu_hour * timeline.annual_hours

    def by_step(flow: FlowResult) -> Floats:
        voltages = flow.get("bus_voltage_pu")
        return price * np.abs(voltages - timeline.day_mean(voltages)).sum(axis=2)

    def around(centre: FlowResult) -> Callable[[FlowResult], Floats]:
        mean = timeline.day_mean(centre.get("bus_voltage_pu"))
        drag = timeline.day_mean(np.sign(centre.get("bus_voltage_pu") - mean))  # a step moves the mean too
        return lambda flow: price * (np.abs(away := flow.get("bus_voltage_pu") - mean) - drag * away).sum(axis=2)

    return DayTerm(by_step, around, Detail.BUSES)


@make_term.register
def _outage(cost: costs.Outage, case: Case) -> Term:
    model = reliability_of(case)
    assert model is not None
    return OutageTerm(model, cost.per_kwh)


@make_term.register
def _switching(cost: costs.Switching, case: Case) -> Term:
    """A regulator that leaves its band moves most of the way back to the middle, so it uses about 2/3 of the band."""
    controls, per_year = case.network.controls, case.timeline.annual_hours / case.timeline.step_hours
    bands = [r.forward.band * abs(r.ratio_per_volt) / controls.taps[r.tap].step for r in controls.regulators]
    return SwitchingTerm(per_year * cost.per_tap, per_year * cost.per_capacitor, np.array(bands) / 3)


@make_term.register
def _curtailment(cost: costs.Curtailment, case: Case) -> Term:
    hours, prices = case.timeline.annual_hours, np.nan_to_num(case.curtailment_prices)
    return StepTerm(lambda flow: hours * (flow.get("curtailed_kw") @ prices) if len(prices) else 0 * flow.import_kw)


@make_term.register
def _custom(cost: costs.Custom, case: Case) -> Term:
    return custom_term(cost)
