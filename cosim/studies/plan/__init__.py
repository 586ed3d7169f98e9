"""`cosim plan`.

Start at `pipeline`, which serves any number of years. It picks the `years` to plan, runs the search (`searching`, or
`with_controller`), replays the `finalists`, and sets aside what is `out_of_reach`. A plan from `typical_days` is
replayed over the whole run.
"""
