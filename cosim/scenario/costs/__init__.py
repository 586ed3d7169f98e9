"""The `[costs.*]` tables. Each kind of cost is one class, with its keys, its account and its equation.

Start at `base`, which says what such a class must have. The kinds are in `ownership`, `energy` and `feeder`. A class
that is added to one of those is known to the scenario file, the planner, the bill, the cash flow and the report.
"""
