"""OpenDSS as an `Engine`: exact and with live controls, one power flow at a time."""

from cosim_adapters.arrays import Ints
from cosim_adapters.gauges import Gauging
from cosim_adapters.history import History
from cosim_adapters.opendss.feeder import Feeder
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.readings import FlowLog
from cosim_adapters.results import Demand, Detail, FlowResult, Injections

# A solve starts from the last one's voltages, which shows in its last digits. Starting afresh at fixed
# intervals makes a result the same whichever worker computes it.
CANDIDATES_PER_COMPILE = 10


class OpenDSSEngine:
    """Solves candidates one after another, each from the feeder's first state."""

    name = "opendss"

    def __init__(self, model: FeederModel, demand: Demand) -> None:
        self._model = model
        self._demand = demand

    def window(self, steps: Ints, demand: Demand | None = None) -> "OpenDSSEngine":
        return OpenDSSEngine(self._model, demand or self._demand.at(steps))

    def solve(
        self,
        injections: Injections,
        detail: Detail = Detail.NONE,
        gauging: Gauging | None = None,
        history: History | None = None,
    ) -> FlowResult:
        """Solve every step of each candidate. With one candidate, `history` receives what the controls did."""
        candidates, _, steps = injections.p_kw.shape
        log = FlowLog(self._model.network, candidates, steps, detail, gauging)
        for candidate in range(candidates):
            if candidate % CANDIDATES_PER_COMPILE == 0:
                feeder = Feeder(self._model, self._demand)
            else:
                feeder.reset()
            powers = {port: series.tolist() for port, series in injections.by_port(candidate).items()}
            schedules = injections.curtailed_kw
            curtailed_kw = None if schedules is None else schedules[candidate % len(schedules)]
            for step in range(steps):
                feeder.inject({port: series[step] for port, series in powers.items()})
                feeder.solve(step, curtailed_kw)
                log.append(feeder.read(log.needs_currents))
                if history is not None:
                    feeder.record(history)
                feeder.finish_step()
        return log.result()
