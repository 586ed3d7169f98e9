"""The batteries' schedules: as given, or as the optimiser finds them on a receding horizon."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.control.dispatch import Dispatcher
from cosim.scenario.case import Case
from cosim.scenario.forecasts import horizons
from cosim.scenario.schema.controllers import Schedule
from cosim.storage.inverter import Power
from cosim.storage.operation import Operation
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError, InputError, suggest


class Schedules:
    """The set-points that come from outside the batteries.

    `powers` is [kW or kvar, step] by battery. For an "optimal" one, it holds up to the step `known_until`.
    """

    def __init__(self, case: Case, dispatcher: Dispatcher | None) -> None:
        self._case, settings, steps = case, case.scenario.optimal, len(case.timeline)
        self._dispatcher = dispatcher or (Dispatcher.alone(case) if settings else None)
        self._horizons = horizons(case, settings) if settings else {}
        self._import_kw = np.full(steps, settings.paid_peak_kw if settings else 0.0)
        self.known_until = 0
        self.powers: dict[str, Floats] = {}
        self.socs: dict[str, float] = {}
        """Of the "optimal" batteries, at the start of the coming step."""
        for battery in case.scenario.battery:
            name, first = str(battery.name), battery.controller[0]
            if isinstance(first, Schedule):
                self.powers[name] = np.array(case.schedule(first), float)
            elif first.kind == "optimal":
                self.powers[name], self.socs[name] = np.zeros((2, steps)), battery.soc_initial or 0.0

    @property
    def recedes(self) -> bool:
        """Whether the optimiser runs again after the first step."""
        return len(self._horizons) > 1

    def update(
        self, step: int, socs: Mapping[str, float], import_before_kw: float, forecast: Mapping[str, Any]
    ) -> None:
        """Take the state at the start of a step, and optimise if that is due. `forecast` may lack any profile."""
        self.socs.update({name: soc for name, soc in socs.items() if name in self.socs})
        if step:
            self._import_kw[step - 1] = max(self._import_kw[step - 1], import_before_kw)
        settings = self._case.scenario.optimal
        if settings and not step and any(np.size(values) < self._horizons[0] for values in forecast.values()):
            self._horizons = horizons(self._case, settings, by_day=True)  # another's forecaster may see no further
        if self._dispatcher and step in self._horizons:
            self.known_until = self._horizons[step]
            steps = np.arange(step, self.known_until)
            series = {name: self._checked(name, values, len(steps)) for name, values in forecast.items()}
            design = self._dispatcher.schedule(steps, series, list(self.socs.values()), self._import_kw)
            for index, name in enumerate(self.socs):
                self.powers[name][:, steps] = design.batteries[index].p_kw, design.batteries[index].q_kvar

    def hand_to(self, operations: Mapping[str, Operation], step: int) -> None:
        """Tell each battery that has a schedule its set-point for a step."""
        for name, powers in self.powers.items():
            operations[name].scheduled = Power(powers.item(0, step), powers.item(1, step))

    def _checked(self, name: str, values: Any, count: int) -> Floats:
        if name not in self._case.series:
            raise InputError(
                f"forecast: {self._case.label} uses no profile '{name}'. {suggest(name, self._case.series)}"
            )
        series = np.array(values, dtype=float).ravel()[:count]
        if len(series) < count or not np.isfinite(series).all():
            raise ComputationError(f"forecast: '{name}' needs {count} finite values, one for each step of the horizon.")
        return series
