"""Typed results, and the run folder that stores them.

Start at `results`, which is result.json. Its parts are in `batteries`, `economics`, `feeder` and `search`. `data` holds
a result with its tables, and stores and reads it. For that, `claim` takes a folder, `folder` replaces its files safely,
and `frames` writes the tables. `journal` is the checkpoint of a run that may be resumed.
"""
