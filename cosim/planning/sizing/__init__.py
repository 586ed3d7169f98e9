"""Sizes and schedules at given sites.

Start at `refinement`, which samples the feeder round after round. In each round, `drafting` solves the programme, and
`units` branches on whole products.
"""
