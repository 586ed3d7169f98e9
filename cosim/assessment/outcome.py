"""What is assessed."""

from dataclasses import dataclass

from cosim.scenario.case import Case
from cosim.storage.plans import Plans
from cosim_adapters.results import FlowResult


@dataclass(frozen=True, eq=False)
class Outcome:
    """Candidate plans and the power flows that they cause. Every array has a leading candidate axis."""

    case: Case
    plans: Plans
    flow: FlowResult
