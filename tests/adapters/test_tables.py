import warnings

import numpy as np
import pytest

from cosim_adapters.errors import InputError
from cosim_adapters.tables.named import read_table

ROWS, COLUMNS = 3000, 600
SECOND_BLOCK = 1024  # past the rows from which the layout is told


def wide_table(path, row, cell):
    lines = [f"{number}.5" + ",2" * (COLUMNS - 1) for number in range(ROWS)]
    lines[row] = cell + ",2" * (COLUMNS - 1)
    path.write_text("\n".join([",".join(f"m{c}" for c in range(COLUMNS)), *lines]), "utf-8")
    return path


def test_a_surplus_cell_deep_in_a_large_table_is_refused(tmp_path):
    with pytest.raises(InputError, match=f"line {SECOND_BLOCK + 2}: there are 601 cells under 600"):
        read_table(wide_table(tmp_path / "t.csv", SECOND_BLOCK, "7,5"))


def test_a_missing_marker_deep_in_a_large_table_leaves_the_other_numbers_whole(tmp_path):
    with warnings.catch_warnings(action="error"):
        values = read_table(wide_table(tmp_path / "t.csv", 1500, "n/a")).numbers(0)
    np.testing.assert_array_equal(values, np.where(np.arange(ROWS) == 1500, np.nan, np.arange(ROWS) + 0.5))
