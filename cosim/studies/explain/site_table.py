"""`sites.csv`: the worth of storage at each candidate site, and its spare capacity."""

import numpy as np
import pandas as pd

from cosim.planning.prices.site_worth import SiteWorth, site_worth
from cosim.planning.prices.spare_capacity import spare_capacity
from cosim.problem.results import Found
from cosim.runs.results import StudyResult
from cosim.studies.setup.study import Study


def worth_of_sites(study: Study, result: StudyResult, found: Found) -> SiteWorth | None:
    """None unless the default planner searched for batteries that recharge, and met the limits."""
    settings = study.settings
    is_searched = result.search.algorithm == "lp" and settings.allocation is None and not settings.controller
    if not is_searched or study.asset.snapshot or not study.asset.can_be_built or not result.meets_limits:
        return None
    return site_worth(study.problem.smoothed(), study.asset, beside=found.priced if result.batteries else None)


def site_table(study: Study, result: StudyResult, worth: SiteWorth | None) -> pd.DataFrame:
    """A row for each candidate site. A cell is empty where its figure is unknown, or where no limit is reached."""
    ports = study.problem.ports
    node_numbers = study.case.network.grid.node_number
    phases = [[int(node_numbers[pair[0]]) for pair in port.pairs] for port in ports]
    built = {(battery.bus, tuple(battery.phases)): battery for battery in result.batteries}
    batteries = [built.get((port.bus, tuple(some))) for port, some in zip(ports, phases, strict=True)]
    spare = spare_capacity(study.problem.smoothed())
    table = {
        "bus": [port.bus for port in ports],
        "phases": [" ".join(map(str, some)) for some in phases],
        "built_kw": [battery.kw if battery else 0.0 for battery in batteries],
        "built_kwh": [battery.kwh if battery else 0.0 for battery in batteries],
        "hours": worth.hours if worth else np.nan,
        "worth_per_kw": worth.earnings if worth else np.nan,
        "net_worth_per_kw": worth.earnings - worth.cost if worth else np.nan,
        "spare_draw_kw": spare.draw_kw,
        "spare_feed_kw": spare.feed_kw,
    }
    return pd.DataFrame(table).replace(np.inf, np.nan)
