"""`cosim flow`."""

from typing import Any

from cosim.scenario.files.source import Target, read_source
from cosim.scenario.loading import load_case, load_feeder
from cosim.studies.check.engines import engine_name
from cosim.studies.check.snapshot import solve_snapshot
from cosim_adapters.errors import InputError
from cosim_adapters.reference.engine import INSTALL, TOOLS, is_installed


def power_flow(target: Target, *, engine: str = "opendss") -> dict[str, Any]:
    """Solve one power flow at the feeder's own loads.

    Args:
        target: A scenario file, a dict like one, a feeder file or a built-in name.
        engine: It is "opendss", "batch", "pandapower", "power-grid-model" or "gridlabd".

    Returns:
        What `cosim flow --json` prints, with powers in kW and kvar and voltages in per unit. If the power flow does
            not converge, `converged` is false and the figures are None.
    """
    engine = engine_name(engine)
    source = read_source(target)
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
