"""Site, size and dispatch batteries on OpenDSS feeders. Only the names in `__all__` are public."""

import logging
from importlib import metadata
from typing import Any

import lazy_loader

from cosim import registration as _registration

# The names are those of __init__.pyi. Each is imported on first use, so that the command line starts at once.
_attribute, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
logging.getLogger(__name__).addHandler(logging.NullHandler())
_registration.register_with_gymnasium()


def __getattr__(name: str) -> Any:
    return metadata.version("bess-cosim") if name == "__version__" else _attribute(name)
