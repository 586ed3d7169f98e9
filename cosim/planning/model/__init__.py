"""The programme of docs/models.md: batteries at given sites, on a feeder that is sampled around a plan.

Start at `formulation`. The feeder comes in as a `response` for its costs, and as `rows` for its limits.
"""
