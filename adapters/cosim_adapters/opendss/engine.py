"""OpenDSS as an `Engine`: exact and with live controls, one power flow at a time."""

from cosim_adapters.arrays import Ints
from cosim_adapters.history import History
from cosim_adapters.opendss.feeder import Feeder
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.readings import FlowLog
from cosim_adapters.results import Demand, Detail, FlowResult, Injections


class OpenDSSEngine:
    name = "opendss"

    def __init__(self, model: FeederModel, demand: Demand) -> None:
        self.feeder = Feeder(model, demand)
        self.power_flows = 0

    def window(self, steps: Ints, demand: Demand | None = None) -> "OpenDSSEngine":
        return OpenDSSEngine(self.feeder.model, demand or self.feeder.demand.at(steps))

    def solve(self, injections: Injections, detail: Detail = Detail.NONE, history: History | None = None) -> FlowResult:
        """With one candidate, `history` receives what the controls did."""
        feeder, (candidates, _, steps) = self.feeder, injections.p_kw.shape
        log = FlowLog(feeder.network, candidates, steps, detail)
        for candidate in range(candidates):
            powers = {port: series.tolist() for port, series in injections.by_port(candidate).items()}
            feeder.reset()
            for step in range(steps):
                feeder.inject({port: series[step] for port, series in powers.items()})
                feeder.solve(step)
                log.append(feeder.read(Detail.LOADING in detail))
                if history is not None:
                    feeder.record(history)
                feeder.finish_step()
        self.power_flows += candidates * steps
        return log.result()
