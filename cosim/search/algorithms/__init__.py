"""Metaheuristics, as pymoo algorithms that know nothing of power systems.

Start at `swarm`, the base of them all. Each other module says how one algorithm moves, in its paper's symbols.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from pymoo.core.algorithm import Algorithm

from cosim.scenario.plugins.loading import construct, is_reference, load_plugin
from cosim.search.algorithms.swarm import MovedBy
from cosim_adapters.errors import InputError, suggest

OURS = {name.lower(): name for name in ("PSO", "GWO", "EGWO", "WOA", "Firefly", "AVOA", "SSA", "EO", "IEO")}
_PYMOO = {"ga": "GA", "de": "DE", "cmaes": "CMAES"}
# CMA-ES would stop once it has converged. Restarts let it spend the same budget as the others.
_OPTIONS = {"cmaes": {"restarts": 1000, "incpopsize": 1}}


def make_algorithm(name: str, population: int, options: Mapping[str, Any]) -> Any:
    """A new algorithm by its name or reference. An instance is copied, and keeps its own population size."""
    plain = name.lower().replace("-", "")
    if is_reference(name):
        kind = load_plugin(name)
        if isinstance(kind, Algorithm):
            return construct(kind, name, options)
        if callable(kind) and not isinstance(kind, type):
            return MovedBy(construct(kind, name, options), population)
        if not (isinstance(kind, type) and issubclass(kind, Algorithm)):
            raise InputError(f"{name} is not an algorithm. Derive it from cosim.Swarm or from pymoo's Algorithm.")
    elif plain in OURS:
        kind = getattr(import_module(f"{__name__}.{plain}"), OURS[plain])
    elif plain in _PYMOO:
        kind = getattr(import_module(f"pymoo.algorithms.soo.nonconvex.{plain}"), _PYMOO[plain])
    else:
        raise InputError(f"there is no algorithm '{name}'. {suggest(name, ['lp', *OURS, *_PYMOO, 'file.py:Class'])}")
    parameters = {"pop_size": population, **_OPTIONS.get(plain, {}), **options}
    return construct(kind, name, parameters, strict=plain in OURS)
