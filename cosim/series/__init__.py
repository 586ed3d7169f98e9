"""Time series from files: their layouts, clocks and units, and their resampling onto a run's steps.

Start at `file`, which reads a table under a scenario's `options`. `layouts` gives it a row for each interval, and
`time_columns`, `stamps` and `zones` give each row its time. A column is then converted by `units`, bridged by `gaps`
and averaged by `resampling`. Its `summary` tells the user what was understood.
"""
