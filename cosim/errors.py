"""The exceptions that users see, which the adapters raise too."""

from cosim_adapters.errors import ComputationError, CosimError, InputError

__all__ = ["ComputationError", "CosimError", "InputError"]
