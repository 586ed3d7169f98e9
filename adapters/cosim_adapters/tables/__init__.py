"""Users' tables, from any kind of file.

Start at `table`, which all readers give. A `sheet` is a text file or a workbook before its table has been found, and
`named` finds one by its header. `parquet`, `green_button` and `nem12` read formats that describe themselves.
"""
