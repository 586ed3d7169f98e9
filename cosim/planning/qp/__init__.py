"""Programmes and their solvers. Nothing here knows of batteries or feeders.

Start at `programme`, which collects `expressions` and brings them into the form of `standard`. A convex quadratic
programme goes to `interior_point`, and to Clarabel (`fallback`) if that stalls. One with whole numbers goes to HiGHS
(`mixed_integer`). Each reports a `Status`.
"""
