"""Outages: who loses supply, for how long, and what batteries can do about it.

Start at `model`, which gives the indices of a plan. It takes the `faults` of a radial feeder's `topology`. `reserve` is
the charge that `[plan.backup]` asks for.
"""
