"""`cosim compare`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.problem.progress import Progress, silent
from cosim.report.run import Run, publish
from cosim.runs.claim import claim_folder
from cosim.runs.results import Tolerances
from cosim.scenario.files.source import Target, planned, read_source
from cosim.scenario.loading import load_case
from cosim.studies.check.engines import ENGINES, engine_name
from cosim.studies.compare.comparison import NATIVE, compare_case
from cosim_adapters.errors import InputError
from cosim_adapters.reference.engine import INSTALL, TOOLS, is_installed


def compare(
    target: Target,
    *,
    engines: Sequence[str] | str | None = None,
    against: str | os.PathLike[str] | None = None,
    voltage_tolerance_pu: float = 1e-5,
    power_tolerance_pct: float = 0.01,
    out: str | os.PathLike[str] | None = None,
    changes: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Run:
    """Solve the same case in several simulators, and set each beside OpenDSS.

    Args:
        target: A bare feeder is one snapshot, a scenario is its time series with its batteries, and a run folder is
            its finished plan.
        engines: Of "batch", "pandapower", "power-grid-model", "gridlabd" and "native", which is OpenDSS's own time
            mode on the untouched feeder, at every step. The default is all but "native", or none if `against` is given.
        against: A file with a table of results from elsewhere, or of measurements.
        voltage_tolerance_pu: How far any voltage may be from OpenDSS's, in per unit.
        power_tolerance_pct: How far the losses and the import may be from OpenDSS's, in percent.
        out: The run folder, which must be empty unless `force` is set. Without it, nothing is stored.
        changes: Amendments to the scenario's tables, as in `{"plan": {"kw": [0, 500]}}`.
        force: Whether to write into a folder that is not empty.
        progress: Called with the name of a stage and its share done, from 0 to 1.

    Returns:
        The run, whose "passed" says whether all are within the tolerances.
    """
    named = engines.split(",") if isinstance(engines, str) else engines
    by_default = () if against else ENGINES
    names = [engine_name(name, NATIVE) for name in named or by_default]
    missing = [name for name in names if name in TOOLS and not is_installed(name)]
    if named and missing:
        raise InputError(f"{missing[0]} is not installed. {INSTALL}")
    if not (voltage_tolerance_pu > 0 and power_tolerance_pct > 0):
        raise InputError("The tolerances must be above 0.")
    tolerances = Tolerances(voltage_pu=voltage_tolerance_pu, power_pct=power_tolerance_pct)
    with claim_folder(out, force) as folder:
        target = planned(target)
        case = load_case(target, changes).without_outages()
        snapshot = read_source(target).bare and not changes and NATIVE not in names
        table = Path(against) if against else None
        run = compare_case(
            case,
            names,
            named=bool(named),
            snapshot=snapshot,
            against=table,
            tolerances=tolerances,
            progress=progress or silent,
        )
        return publish(run, folder, case)
