"""The files that a run has read: their paths from its folder, and whether they are still the same."""

import re
from collections.abc import Iterable, Mapping
from hashlib import file_digest
from pathlib import Path
from typing import Any

from cosim_adapters.files import relative_path


def with_relative_paths(result: dict[str, Any], paths: Iterable[str], folder: Path) -> dict[str, Any]:
    """A result in which each of these absolute paths is given from `folder`, wherever a text holds it."""
    relative = {path: relative_path(path, folder) for path in paths if Path(path).is_absolute()}
    if not relative:
        return result
    pattern = re.compile("|".join(map(re.escape, sorted(relative, key=len, reverse=True))))

    def rewritten(value: Any) -> Any:
        if isinstance(value, dict):
            return {rewritten(key): rewritten(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(rewritten, value))
        return pattern.sub(lambda match: relative[match[0]], value) if isinstance(value, str) else value

    return rewritten(result)


def changed_inputs(hashes: Mapping[str, str], folder: Path) -> list[str]:
    """A warning for each input that is no longer what the run read. One that is not there is none of them."""
    warnings = []
    for name, stored in hashes.items():
        try:
            if not (folder / name).is_file():
                continue
            with (folder / name).open("rb") as file:
                is_same = file_digest(file, "sha256").hexdigest() == stored
        except ValueError:
            continue  # no file has such a name here
        except OSError as error:
            warnings.append(
                f"{Path(name).name} cannot be read ({error.strerror}), so it may have changed since this run."
            )
            continue
        if not is_same:
            warnings.append(f"{Path(name).name} has changed since this run. Its figures are for the file as it was.")
    return warnings
