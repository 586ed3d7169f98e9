"""The cost terms that a scenario can name, each in money per year."""

from functools import singledispatch

import numpy as np

from cosim.assessment.terms import BatteryTerm, PeakTerm, Prices, StepTerm, Term
from cosim.scenario import costs
from cosim.scenario.case import Case
from cosim.storage.battery import Cells
from cosim_adapters.arrays import Floats
from cosim_adapters.results import FlowResult


def capital_recovery_factor(rate: float, years: float) -> float:
    """The annual payment that repays 1 over `years` (Zhang and Wang 2022, eq. 7)."""
    return rate / (1 - (1 + rate) ** -years) if rate > 1e-12 else 1 / years


@singledispatch
def make_term(cost: costs.Cost, case: Case) -> Term:
    raise NotImplementedError(type(cost).__name__)


@make_term.register
def _capital(cost: costs.Capital, case: Case) -> Term:
    """Zhang and Wang 2022, eq. 6; without discounting, Pompern et al. 2023, eq. 12."""
    factor = capital_recovery_factor(cost.discount_rate, cost.years)
    prices = Prices(factor * cost.per_battery, factor * cost.per_kw, factor * cost.per_kwh)
    return BatteryTerm(lambda cells: prices, investment_per_annual=1 / factor)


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
    hours = case.timeline.annual_hours
    buy, sell = hours * case.price(None), hours * case.price(case.scenario.tariff.export_per_kwh)

    def by_step(flow: FlowResult) -> Floats:
        bill = flow.import_kw * np.where(flow.import_kw > 0, buy, sell)
        return bill if cost.include_losses else bill - buy * flow.loss_kw

    return StepTerm(by_step)


@make_term.register
def _loss(cost: costs.Loss, case: Case) -> Term:
    """Pompern et al. 2023, eq. 15; Zhang and Wang 2022, eq. 13."""
    price = case.timeline.annual_hours * case.price(cost.per_kwh)
    return StepTerm(lambda flow: price * flow.loss_kw)


@make_term.register
def _peak(cost: costs.Peak, case: Case) -> Term:
    """Pompern et al. 2023, eq. 16."""
    return PeakTerm(cost.per_kw_year)


@make_term.register
def _voltage_deviation(cost: costs.VoltageDeviation, case: Case) -> Term:
    """Pompern et al. 2023, eq. 14; Zhang et al. 2023, eq. 10."""
    price = case.timeline.annual_hours * cost.per_pu_hour
    return StepTerm(lambda flow: price * flow.voltage_deviation_pu)
