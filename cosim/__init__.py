"""Site, size and dispatch batteries on OpenDSS feeders. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim.api.plan import plan
    from cosim.api.power_flow import power_flow
    from cosim.api.simulate import simulate
    from cosim.report.run import Run
    from cosim.scenario.builtins import list_builtins
    from cosim_adapters.errors import ComputationError, CosimError, InputError

__all__ = ["ComputationError", "CosimError", "InputError", "Run", "list_builtins", "plan", "power_flow", "simulate"]

# Each is imported on first use, so that the command line starts at once.
_MODULES = {
    "cosim.api.plan": ["plan"],
    "cosim.api.power_flow": ["power_flow"],
    "cosim.api.simulate": ["simulate"],
    "cosim.report.run": ["Run"],
    "cosim.scenario.builtins": ["list_builtins"],
    "cosim_adapters.errors": ["ComputationError", "CosimError", "InputError"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("bess-cosim")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'cosim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
