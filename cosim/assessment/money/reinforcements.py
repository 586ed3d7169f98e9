"""What reinforcements add to a cash flow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.scenario.schema.wires import Reinforcement
from cosim.scenario.years import Project
from cosim_adapters.arrays import Floats

PAID = "reinforcements"
"""The cash flow's column of their prices, and their term in the objective."""
LEFT = "reinforcements_left"
"""The column of what they are still worth at the project's end."""


class Built(NamedTuple):
    """An option, and the year at whose start it is built."""

    option: Reinforcement
    year: int


def present_cost(wires: Sequence[Built], project: Project) -> float:
    """Each costs its price, spread over its own life, for each year of the project in which it stands."""
    return float(sum(project.rent(option) * project.annuity_from[year] for option, year in wires))


def tax_saved(wires: Sequence[Built], project: Project) -> Floats:
    """By row of the cash flow."""
    saved = np.zeros(project.years + 1)
    for option, year in wires:
        saved[year + 1 :] += project.tax_saved(option)
    return saved


def reinforcement_flows(wires: Sequence[Built], project: Project) -> dict[str, Floats]:
    """Each is paid for when it is built, and again if its life ends within the project.

    What is left at the end is the worth of the years of life that remain, so the two columns and the tax that is
    saved sum to `present_cost`.
    """
    paid = np.zeros(project.years + 1)
    for option, year in wires:
        np.add.at(paid, np.arange(year, project.years, option.years).astype(int), option.price)
    left = np.zeros(project.years + 1)
    left[-1] = round(
        ((paid - tax_saved(wires, project)) @ project.discounts - present_cost(wires, project)) / project.discounts[-1],
        6,
    )
    return {PAID: -paid, LEFT: left}
