"""Turn a scenario that was written in Python, with its frames, arrays and objects, into tables like a file's."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.scenario.plugins.references import Code, StoredTable
from cosim_adapters.errors import InputError

Location = tuple[Any, ...]
PASSED_ON = ("parameters", "model_parameters", "options")
"""Keys whose values go to users' own code as they are."""
_CODE_KEYS = ("function", "algorithm", "class", "python")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_tables(scenario: Mapping[str, Any]) -> dict[str, Any]:
    """A copy in plain values. Code and frames become texts that hold them."""
    tables: dict[str, Any] = _plain(scenario, ())
    for battery in tables["battery"] if isinstance(tables.get("battery"), list) else ():
        _move_fleet_controller(battery, tables)
    return tables


def _plain(value: Any, location: Location) -> Any:
    if location and location[-1] in PASSED_ON:
        return dict(value) if isinstance(value, Mapping) else value
    if location == ("profiles",) or (len(location) == 2 and location[0] == "series"):
        value = _with_frame_as_file(value, location)
    if isinstance(value, Mapping):
        return {str(key): _plain(item, (*location, key)) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item, (*location, index)) for index, item in enumerate(value)]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not (callable(value) or hasattr(value, "control") or hasattr(value, "setup")):
        return value
    if location[-1] in _CODE_KEYS:
        return Code.of(value)
    return {"function" if location[0] == "costs" else "class": Code.of(value)}


def _move_fleet_controller(battery: Any, tables: dict[str, Any]) -> None:
    """A fleet's controller that is given as a battery's goes to `[fleet]`, and the battery follows it."""
    given = battery.get("controller") if isinstance(battery, dict) else None
    first, *rest = given if isinstance(given, list) and given else [given]
    target = getattr(first.get("class"), "target", None) if isinstance(first, dict) else None
    if getattr(target, "drives_fleet", False):
        known = tables.setdefault("fleet", first)
        if not isinstance(known, dict) or getattr(known.get("class"), "target", None) is not target:
            raise InputError("A scenario has one fleet controller. Give all its batteries the same one.")
        battery["controller"] = ["fleet", *rest]


def _with_frame_as_file(settings: Any, location: Location) -> Any:
    """The run reads the same text that its folder stores."""
    settings = {"data": settings} if isinstance(settings, pd.DataFrame | pd.Series) else settings
    if not isinstance(settings, Mapping) or "data" not in settings:
        return settings
    place = ".".join(map(str, location))
    frame = _checked_frame(settings["data"], place, default_name=location[-1])
    safe_name = re.sub(r"[^A-Za-z0-9._-]", lambda odd: f"%{ord(odd[0]):x}", place)
    file = StoredTable(f"data/{safe_name}.csv")
    timed = not pd.api.types.is_numeric_dtype(frame.index)
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("bool"), int))
    file.text = frame.to_csv(index=timed, index_label="time", lineterminator="\n", na_rep="NaN")
    zone = str(getattr(frame.index, "tz", None))
    is_zone_name = "/" in zone and "(" not in zone  # dateutil's zones print as tzfile('...')
    known = {"file": file, "decimal": ".", "timezone": zone if is_zone_name else None}
    return {key: value for key, value in {**known, **settings}.items() if key != "data" and value is not None}


def _checked_frame(data: Any, place: str, default_name: str) -> pd.DataFrame:
    """The data as a frame that a CSV file can hold. `place` is its key in the scenario."""
    try:
        frame = data.to_frame(data.name or default_name) if isinstance(data, pd.Series) else pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{place}.data: give a DataFrame, with a column for each series.") from error
    if frame.empty or frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        raise InputError(f"{place}.data: give a DataFrame with rows, one level of column names, and times as index.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    texts = frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]).to_numpy().ravel()
    for text in (*frame.columns, *texts):
        if isinstance(text, str) and text.startswith(_FORMULA):
            raise InputError(
                f"{place}.data: a spreadsheet would run '{text}' as a formula. Rename it, or make it a number."
            )
    return frame
