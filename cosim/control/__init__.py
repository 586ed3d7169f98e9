"""How batteries of given sizes are run.

`dispatch` gives the optimizer agent its schedules. Start at `without_foresight` for the controller that can be
installed, which sees only the present and the past: a `guard/` keeps the limits, and `economic/` spends the rest on the
bill.
"""
