"""What all searches share.

Start at `problem`: a frozen feeder with its limits, its objective and its candidate sites. `assets/` says what is open
about each thing to plan. The `evaluator` solves and counts power flows, on `workers` and in the engine that `screening`
picks. A `score` ranks designs, and `results` has what comes of sizing and of a whole search.
"""
