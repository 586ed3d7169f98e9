"""A scenario as a file or as Python objects.

Start at `source`, which gives a target's raw tables. `objects` and `variation` amend them, `messages` says what is
wrong with them, and `writing` stores a scenario again.
"""
