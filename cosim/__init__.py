"""Site, size and dispatch batteries on OpenDSS feeders. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each is imported on first use, so that the command line starts at once.
_MODULES = {
    "benchmark": "cosim.api.benchmark",
    **dict.fromkeys(("check", "convert", "init"), "cosim.api.files"),
    "compare": "cosim.api.compare",
    "list_builtins": "cosim.scenario.builtins",
    "pareto": "cosim.api.pareto",
    "plan": "cosim.api.plan",
    "power_flow": "cosim.api.power_flow",
    "reproduce": "cosim.api.reproduce",
    "serve": "cosim.agents.serve",
    "simulate": "cosim.api.simulate",
    "sweep": "cosim.api.sweep",
    **dict.fromkeys(("Run", "rebuild_report"), "cosim.report.run"),
    **dict.fromkeys(("Controller", "Observation", "SetPoint"), "cosim.storage.control"),
    "ControllerAgent": "cosim.agents.controller",
    "FeederSimulator": "cosim.agents.feeder",
    "ForecastSimulator": "cosim.agents.forecaster",
    "OptimizerAgent": "cosim.agents.optimizer",
    "Candidates": "cosim.assessment.custom",
    **dict.fromkeys(("ComputationError", "CosimError", "InputError"), "cosim_adapters.errors"),
    **{
        name: f"cosim.search.algorithms.{name.lower()}"
        for name in ("Swarm", "AVOA", "EGWO", "EO", "Firefly", "GWO", "IEO", "PSO", "SSA", "WOA")
    },
}
__all__ = [
    "AVOA",
    "EGWO",
    "EO",
    "GWO",
    "IEO",
    "PSO",
    "SSA",
    "WOA",
    "Candidates",
    "ComputationError",
    "Controller",
    "ControllerAgent",
    "CosimError",
    "FeederSimulator",
    "Firefly",
    "ForecastSimulator",
    "InputError",
    "Observation",
    "OptimizerAgent",
    "Run",
    "SetPoint",
    "Swarm",
    "benchmark",
    "check",
    "compare",
    "convert",
    "init",
    "list_builtins",
    "pareto",
    "plan",
    "power_flow",
    "rebuild_report",
    "reproduce",
    "serve",
    "simulate",
    "sweep",
]

if TYPE_CHECKING:
    from cosim.agents.controller import ControllerAgent
    from cosim.agents.feeder import FeederSimulator
    from cosim.agents.forecaster import ForecastSimulator
    from cosim.agents.optimizer import OptimizerAgent
    from cosim.agents.serve import serve
    from cosim.api.benchmark import benchmark
    from cosim.api.compare import compare
    from cosim.api.files import check, convert, init
    from cosim.api.pareto import pareto
    from cosim.api.plan import plan
    from cosim.api.power_flow import power_flow
    from cosim.api.reproduce import reproduce
    from cosim.api.simulate import simulate
    from cosim.api.sweep import sweep
    from cosim.assessment.custom import Candidates
    from cosim.report.run import Run, rebuild_report
    from cosim.scenario.builtins import list_builtins
    from cosim.search.algorithms.avoa import AVOA
    from cosim.search.algorithms.egwo import EGWO
    from cosim.search.algorithms.eo import EO
    from cosim.search.algorithms.firefly import Firefly
    from cosim.search.algorithms.gwo import GWO
    from cosim.search.algorithms.ieo import IEO
    from cosim.search.algorithms.pso import PSO
    from cosim.search.algorithms.ssa import SSA
    from cosim.search.algorithms.swarm import Swarm
    from cosim.search.algorithms.woa import WOA
    from cosim.storage.control import Controller, Observation, SetPoint
    from cosim_adapters.errors import ComputationError, CosimError, InputError
else:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("bess-cosim")
        if name not in _MODULES:
            raise AttributeError(f"module 'cosim' has no attribute '{name}'")
        return getattr(import_module(_MODULES[name]), name)


__version__: str


def __dir__() -> list[str]:
    return __all__
