"""Prices on the state of the feeder, and on whatever a user's own function measures."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from cosim.scenario.costs.base import Account, C, Cost, Forms
from cosim.scenario.schema.fields import NonNegative, Parameters, Reference
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult

if TYPE_CHECKING:
    from cosim.scenario.case import Case


class VoltageDeviation(Cost):
    """The sum over buses of |V − 1|."""

    account: ClassVar[Account] = Account("Voltage deviation")

    kind: Literal["voltage_deviation"] = "voltage_deviation"
    per_pu_hour: NonNegative
    """Per unit of summed deviation and hour."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Pompern et al. 2023, eq. 14; Zhang et al. 2023, eq. 10."""
        price = case.timeline.annual_hours * self.per_pu_hour
        return forms.on_steps(lambda flow: price * flow.voltage_deviation_pu)


class ApparentLoss(Cost):
    """The magnitude of active and reactive losses together."""

    account: ClassVar[Account] = Account("Apparent loss")

    kind: Literal["apparent_loss"] = "apparent_loss"
    per_kvah: NonNegative
    """Per kVA of loss and hour."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang et al. 2023, eq. 11."""
        price = case.timeline.annual_hours * self.per_kvah
        return forms.on_steps(lambda flow: price * np.hypot(flow.loss_kw, flow.loss_kvar))


class MeanLoss(Cost):
    """The mean active loss in kW, for an objective that is not money."""

    account: ClassVar[Account] = Account("Mean loss")

    kind: Literal["mean_loss"] = "mean_loss"

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Wong et al. 2019, eq. 10."""
        share = case.timeline.annual_hours / HOURS_PER_YEAR
        return forms.on_steps(lambda flow: share * flow.loss_kw)


class LineLoading(Cost):
    """The sum over lines of their loading."""

    account: ClassVar[Account] = Account("Line loading")

    kind: Literal["line_loading"] = "line_loading"
    per_pu_hour: NonNegative
    """Per fully loaded line and hour."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang et al. 2023, eq. 15."""
        price = case.timeline.annual_hours * self.per_pu_hour / 100
        return forms.on_steps(lambda flow: price * flow.get("loading_sum_pct"), Detail.LOADING)


class ImportFluctuation(Cost):
    """For each day, the root of the summed squares of the import's distance from that day's mean."""

    account: ClassVar[Account] = Account("Import fluctuation")

    kind: Literal["import_fluctuation"] = "import_fluctuation"
    per_kw_day: NonNegative
    """Per kW of that root, as if in hourly steps."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang and Wang 2022, eq. 16."""
        timeline = case.timeline
        price = self.per_kw_day * timeline.annual_hours / 24

        def root(flow: FlowResult) -> Floats:
            from_mean_kw = flow.import_kw - timeline.day_mean(flow.import_kw)
            return np.sqrt(24 * timeline.day_mean(from_mean_kw**2))

        def around(centre: FlowResult) -> Callable[[FlowResult], Floats]:
            mean_kw = timeline.day_mean(centre.import_kw)
            least_root = 1e-4 * np.abs(centre.import_kw).max() + 1e-9  # a flat day has no slope
            size = np.maximum(root(centre), least_root)
            return lambda flow: price * 24 * (flow.import_kw - mean_kw) ** 2 / (2 * size)

        return forms.on_days(lambda flow: price * root(flow), around)


class VoltageFluctuation(Cost):
    """The sum over buses of each one's distance from its own mean voltage of the day."""

    account: ClassVar[Account] = Account("Voltage fluctuation")

    kind: Literal["voltage_fluctuation"] = "voltage_fluctuation"
    per_pu_hour: NonNegative
    """Per unit of summed distance and hour."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang and Wang 2022, eq. 17."""
        timeline = case.timeline
        price = self.per_pu_hour * timeline.annual_hours

        def by_step(flow: FlowResult) -> Floats:
            voltages = flow.get("bus_voltage_pu")
            return price * np.abs(voltages - timeline.day_mean(voltages)).sum(axis=2)

        def around(centre: FlowResult) -> Callable[[FlowResult], Floats]:
            mean_pu = timeline.day_mean(centre.get("bus_voltage_pu"))
            drag = timeline.day_mean(np.sign(centre.get("bus_voltage_pu") - mean_pu))  # a step moves the mean too

            def linearised(flow: FlowResult) -> Floats:
                from_mean_pu = flow.get("bus_voltage_pu") - mean_pu
                return price * (np.abs(from_mean_pu) - drag * from_mean_pu).sum(axis=2)

            return linearised

        return forms.on_days(by_step, around, Detail.BUSES)


class Outage(Cost):
    """The total outage cost: energy not supplied, and the customers' damage. It needs `[reliability]`."""

    account: ClassVar[Account] = Account("Outages")

    kind: Literal["outage"] = "outage"
    per_kwh: NonNegative = 20.0
    """Per kWh not supplied."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Zhang et al. 2023, eq. 7."""
        return forms.on_outages(self.per_kwh)


class Switching(Cost):
    """Wear on regulators and switched capacitors. A ganged regulator's step counts once."""

    account: ClassVar[Account] = Account("Tap and capacitor wear")

    kind: Literal["switching"] = "switching"
    per_tap: NonNegative = 0.1
    """Per step that a tap moves."""
    per_capacitor: NonNegative = 0.5
    """Per step of a capacitor that opens or closes."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Each operation in the run counts as often as the run does in a year."""
        times_a_year = case.timeline.annual_hours / case.timeline.step_hours
        return forms.on_switching(times_a_year * self.per_tap, times_a_year * self.per_capacitor)


class Custom(Cost):
    """Your own term: a function from `cosim.Candidates` to one annual cost for each."""

    account: ClassVar[Account] = Account(None)

    kind: Literal["custom"] = "custom"
    function: Reference
    """As "file.py:name" or "module:name"."""
    parameters: Parameters = {}
    """Passed to it as keywords."""

    def charge(self, case: "Case", forms: Forms[C]) -> C:
        """Whatever the function says."""
        return forms.by_function(self.function, self.parameters)
