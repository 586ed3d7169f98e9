"""`cosim flow`."""

from typing import Any

from cosim.scenario.files.source import Target, read_source
from cosim.scenario.loading import load_case, load_feeder
from cosim.studies.check.engines import engine_name
from cosim.studies.check.snapshot import solve_snapshot
from cosim_adapters.errors import InputError
from cosim_adapters.reference.engine import INSTALL, TOOLS, is_installed


def power_flow(target: Target, *, engine: str = "opendss") -> dict[str, Any]:
    """One power flow at the feeder's own loads, as `cosim flow --json` prints it.

    If it does not converge, `converged` is false and the figures are None.
    """
    engine, source = engine_name(engine), read_source(target)
    if engine in TOOLS and not is_installed(engine):
        raise InputError(f"{engine} is not installed. {INSTALL}")
    if not source.bare:
        load_case(target)  # a scenario is checked whole, though only its feeder is solved
    model = load_feeder(source)
    assert model is not None
    result = solve_snapshot(model, engine)
    if not source.bare:
        result["notes"].append("This is the scenario's feeder alone, without its profiles, PV, wind, EVs or batteries.")
    return result
