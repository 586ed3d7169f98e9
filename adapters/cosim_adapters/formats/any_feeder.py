"""Read a feeder in any format, which its file's ending tells."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cosim_adapters.formats import branch_tables, matpower
from cosim_adapters.opendss.script import Script, read_script


def translate(
    path: Path,
    kv: float | None = None,
    loads: Path | None = None,
    sources: Sequence[str] = (),
    decimal: str | None = None,
) -> tuple[str, list[str]] | None:
    """The .dss text and what was assumed, or None for a file that is OpenDSS's own."""
    if path.suffix.lower() == ".m":
        return matpower.translate(path)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xlsm", ".xls") or kv is not None:
        return branch_tables.translate(path, kv, loads, sources, decimal)
    return None


def as_script(path: Path, translated: tuple[str, list[str]] | None) -> Script:
    """The OpenDSS script of a feeder file, or of its translation from another format."""
    if translated is None:
        return read_script(path)
    return replace(read_script(path, translated[0]), notes=tuple(translated[1]))
