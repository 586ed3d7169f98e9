"""The feeders, scenarios and profiles that come with cosim."""

import tomllib
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the two folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent
PROFILE_PREFIX = "builtin:"


SYNTHETIC_YEAR = {f"{PROFILE_PREFIX}year-{name}": name for name in ("load", "pv", "wind")}


class Builtin(NamedTuple):
    """One line of `cosim list`."""

    kind: str
    name: str
    description: str


def holds(path: Path) -> bool:
    """Whether a file is one of the built-ins."""
    return any(path.is_relative_to((_ROOT / folder).resolve()) for folder in ("feeders", "scenarios"))


def feeders() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_ROOT / "feeders").glob("*.dss"), key=lambda path: path.stem)}


def scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_ROOT / "scenarios").glob("*.toml"), key=lambda path: path.stem)}


def profiles() -> dict[str, Path]:
    return {PROFILE_PREFIX + path.stem: path for path in sorted((_ROOT / "scenarios/profiles").glob("*.csv"))}


def publications() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_ROOT / "scenarios/published").glob("*.toml"))}


def list_builtins() -> list[Builtin]:
    """The built-in feeders, scenarios and profiles, each as (kind, name, description)."""

    def first_comment(path: Path) -> str:
        return path.read_text("utf-8").partition("\n")[0].lstrip("!# ")

    def with_cases(name: str, path: Path) -> list[Builtin]:
        tables = tomllib.loads(path.read_text("utf-8"))
        cases = [Builtin("case", f"{name}:{key}", case["title"]) for key, case in tables.get("cases", {}).items()]
        return [Builtin("scenario", name, tables["title"]), *cases]

    return [
        *(Builtin("feeder", name, first_comment(path)) for name, path in feeders().items()),
        *(entry for name, path in scenarios().items() for entry in with_cases(name, path)),
        *(Builtin("profile", name, first_comment(path)) for name, path in profiles().items()),
        *(
            Builtin("profile", name, f"A seeded synthetic year of hourly {kind}.")
            for name, kind in SYNTHETIC_YEAR.items()
        ),
    ]
