"""The optimizer agent: it sends each battery its schedule, which is given or found on a receding horizon."""

from functools import partial
from typing import Any

from cosim.agents.agent import Agent, Inputs, Model, latest
from cosim.agents.schedules import Schedules

_STEPS_SENT = 24
"""A whole year's schedule at every step would cost more to send than to simulate."""


class OptimizerAgent(Agent):
    """At every step it puts out each battery's schedule from that step on, for up to 24 steps.

    `soc` and `P_import[MW]` are those of the step before. For a profile that `forecast` lacks, it makes
    the forecast that the scenario asks for itself.
    """

    def init(
        self, sid: str, time_resolution: float = 1.0, scenario: Any = None, _schedules: Schedules | None = None
    ) -> Any:
        """Load `scenario`, and declare the model."""
        outputs = {"P_schedule[MW]": partial(self._ahead, 0), "Q_schedule[MVar]": partial(self._ahead, 1)}
        models = {"Schedule": Model(params=["name"], inputs=["soc", "P_import[MW]", "forecast"], outputs=outputs)}
        if _schedules:  # in cosim's own world, one entity serves all batteries
            models = {
                "Batteries": Model(
                    inputs=["_socs", "P_import[MW]", "forecast"], outputs={"_schedules": lambda _: _schedules}
                )
            }
        meta = self._declare(scenario, time_resolution, models)
        self._schedules = _schedules or Schedules(self._case, None)
        self._step = 0
        self._sends_once = _schedules is not None and not _schedules.recedes
        return meta

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        name = "0" if model == "Batteries" else str(self._case.battery(params.get("name")).name)
        return name, name

    def _ahead(self, row: int, name: str) -> list[float]:
        """A battery's MW (row 0) or MVar (row 1), from this step on."""
        schedules = self._schedules
        stop = min(self._step + _STEPS_SENT, schedules.known_until if name in schedules.socs else self._steps)
        if name not in schedules.powers:
            return [0.0] * (stop - self._step)
        return (schedules.powers[name][row, self._step : stop] / 1000).tolist()

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Take the batteries' charges and the import, and optimise if that is due."""
        self._step = self._step_at(time)
        import_kw = 0.0
        socs: dict[str, float] = {}
        forecast: dict[str, Any] = {}
        for eid, attrs in inputs.items():
            received = latest(attrs)
            if "soc" in received:
                socs[self._entity(eid)] = received["soc"]
            else:
                socs |= received.get("_socs", {})
            import_kw = max(import_kw, 1000 * received.get("P_import[MW]", 0.0))
            forecast |= received.get("forecast", {})
        self._schedules.update(self._step, socs, import_kw, forecast)
        return self._steps * self._ticks if self._sends_once else time + self._ticks
