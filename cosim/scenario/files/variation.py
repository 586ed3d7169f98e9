"""Set any key of a scenario by its dotted name, as a sweep does."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.scenario.files.source import Source
from cosim_adapters.errors import InputError

Variations = Mapping[str, Iterable[Any]] | Iterable[str] | str


def parse_variations(vary: Variations) -> dict[str, list[Any]]:
    """By key, its values. They are given so, or as texts such as "plan.kw=[0,500],[0,900]"."""
    if isinstance(vary, Mapping):
        pairs = [(key, _listed(key, values)) for key, values in vary.items()]
    else:
        pairs = [_parse(text) for text in ([vary] if isinstance(vary, str) else vary)]
    if not pairs or not all(key and values for key, values in pairs):
        raise InputError("vary: give a key and its values, as in --vary costs.capital.per_kwh=150,250,350.")
    if len(dict(pairs)) < len(pairs):
        raise InputError("vary: a key is given twice. List all its values at once.")
    return dict(pairs)


def _listed(key: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"vary: give a list of values for {key}, and not {values!r}.")
    return [value.tolist() if isinstance(value, np.ndarray | np.generic) else value for value in values]


def _parse(text: str) -> tuple[str, list[Any]]:
    """Values are read as TOML. One that is not is text, so a name needs no quotes."""
    key, _, values = text.partition("=")
    try:
        return key.strip(), tomllib.loads(f"values = [{values}]")["values"]
    except tomllib.TOMLDecodeError:
        words = [word.strip() for word in values.split(",")]
        if len(words) == 1:
            return key.strip(), words
        return key.strip(), [value for word in words for value in _parse(f"={word}")[1]]


def with_values(source: Source, values: Mapping[str, Any]) -> Source:
    """A copy with these values. An item of a list is counted from 1, as in pv[2].kw or pv.2.kw."""
    tables = deepcopy(source.tables)
    for key, value in values.items():
        parts = re.findall(r"[^.\[\]]+", key)
        holder = tables
        for depth, part in enumerate(parts):
            place: Any = part
            if isinstance(holder, list) and part.isdigit() and 1 <= int(part) <= len(holder):
                place = int(part) - 1
            elif not isinstance(holder, dict):
                what = f"a list of {len(holder)}, counted from 1" if isinstance(holder, list) else "no table"
                raise InputError(f"{source.label}: vary {key}: {'.'.join(parts[:depth])} is {what}. Correct the key.")
            if depth == len(parts) - 1:
                holder[place] = value
            else:
                holder = holder[place] if isinstance(holder, list) else holder.setdefault(place, {})
    return replace(source, tables=tables)
