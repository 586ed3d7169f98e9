"""A Parquet file as a table."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cosim_adapters.errors import InputError
from cosim_adapters.files import MAX_TABLE_BYTES, read_bytes
from cosim_adapters.tables.table import Table, check_size

_PANDAS_INDEX = "__index_level_0__"


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".parq", ".pq")


def read_parquet(path: Path) -> Table:
    """Columns of lists or records are left out."""
    import pyarrow.parquet as pq  # it takes a while to import, and most runs do without

    try:
        file = pq.ParquetFile(pa.BufferReader(read_bytes(path, MAX_TABLE_BYTES)))
        check_size(path, file.metadata.num_rows, file.metadata.num_columns)
        read = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: this is not a readable Parquet file ({error}). Export it again.") from error
    columns = {
        "time" if name == _PANDAS_INDEX and pa.types.is_temporal(cells.type) else name: _plain(cells)
        for name, cells in zip(read.column_names, read.columns, strict=True)
        if not (pa.types.is_nested(cells.type) or pa.types.is_binary(cells.type))
        and (name != _PANDAS_INDEX or pa.types.is_temporal(cells.type))
    }
    if not (columns and read.num_rows):
        raise InputError(f"{path}: it holds no rows of values. Export it again.")
    zones = [cells.type.tz for cells in columns.values() if pa.types.is_timestamp(cells.type)]
    names = sorted(columns, key=lambda name: not pa.types.is_temporal(columns[name].type))  # the time names a row
    return Table(
        path=path,
        names=names,
        columns=[columns[name] for name in names],
        lines=np.zeros(read.num_rows, np.int64),
        clock_zone=next((zone for zone in zones if zone and "/" in zone), None),
    )


def _plain(cells: Any) -> Any:
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    return cells.cast(pa.string()) if pa.types.is_large_string(cells.type) else cells
