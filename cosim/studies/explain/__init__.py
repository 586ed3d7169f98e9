"""From replays to a result, and to the reasons for it.

Start at `summary`, which every run gets, with its `business_case`, `feeder_tables`, `caveats` and `verification`. A
plan also gets its `verdict`, `optimality`, `break_even` price, `site_table`, and its worth without `foresight`.
`hosting` is there on request.
"""
