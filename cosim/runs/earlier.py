"""Figures that the run folders of earlier releases lack, worked out from what they do hold."""

import tomllib

from cosim.runs.feeder import Violation
from cosim.runs.results import StudyResult


def meets_limits(result: StudyResult, scenario_toml: str) -> bool:
    """Whether a run did all that was asked of it. A limit that it only had to make no worse may stay broken."""
    if result.feasible:
        return True
    if result.backup and not result.backup.holds:
        return False
    try:
        tables = tomllib.loads(scenario_toml)
        mode = tables.get("plan", {}).get("limits")
        has_own_voltage_limits = "voltage_limits_pu" in tables["feeder"]
    except (tomllib.TOMLDecodeError, KeyError, AttributeError, TypeError):
        return False  # nothing says that a broken limit was tolerated

    def is_tolerated(violation: Violation) -> bool:
        is_default = violation.figure in ("v_min_pu", "v_max_pu") and not has_own_voltage_limits
        return not violation.worsened and (mode == "no_worse" or (mode is None and is_default))

    return all(map(is_tolerated, result.violations))
