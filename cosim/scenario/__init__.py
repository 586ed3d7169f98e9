"""Scenario files, and the `Case` that they resolve to.

Start at `loading`, which makes a `case` of a target. What users write is in `schema/` and `costs/`. `files/` reads and
writes it, `plugins/` loads the code that it names, and `resolve/` sets it against a feeder. The `timeline` has a run's
steps and periods, which `years` repeats and `typical_days` shortens.
"""
