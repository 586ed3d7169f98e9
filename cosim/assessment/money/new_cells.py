"""What new cells cost, where that follows from how the batteries age."""

import numpy as np

from cosim_adapters.arrays import Floats


def sets_bought(life_used: Floats) -> Floats:
    """By year of the project, the sets of cells that are paid for at its end.

    A set is bought in each year in which the one before wears out. At the project's end, the last of them is credited
    with the life that it has left. The first set came with the battery.

    Args:
        life_used: By the end of each year, in lives of one set.
    """
    worn_out = np.floor(life_used)
    sets = np.diff(worn_out, prepend=0.0)
    if worn_out[-1]:
        sets[-1] -= worn_out[-1] + 1 - life_used[-1]
    return sets
