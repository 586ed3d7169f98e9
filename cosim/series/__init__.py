"""Time series from files: their layouts, clocks and units, and their resampling onto a run's steps.

Start at `file`, which reads a table under a scenario's `options`. `opening` and `finding` get the table out of its
file, and `layouts` and `long_tables` give it a row for each interval. `time_columns`, `stamps` and `rhythm` give each
row its time and length. A column is then converted by `units`, bridged by `gaps` and averaged by `resampling`.
Its `summary` tells the user what was understood, and `advice` what is needed where it was not.
"""
