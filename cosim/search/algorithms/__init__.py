"""Metaheuristics, as pymoo algorithms that know nothing of power systems."""

from typing import Any

from cosim.search.algorithms.pso import PSO
from cosim_adapters.errors import InputError, suggest

_ALGORITHMS = {"pso": PSO}


def make_algorithm(name: str, population: int) -> Any:
    if name not in _ALGORITHMS:
        raise InputError(f"there is no algorithm '{name}'. {suggest(name, ['lp', *_ALGORITHMS])}")
    return _ALGORITHMS[name](population)
