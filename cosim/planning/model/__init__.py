"""The programme of docs/models.md: assets at given sites, on a feeder that is sampled around a plan.

Start at `formulation`. Each constraint of that page is a function of its name, in `battery_constraints` or in
`feeder_constraints`. Each asset has its variables (`battery`, `curtailment`), and each form of charge its `costs`. The
feeder comes in as a `local_model`: a `response` along the `axes` for its costs, and `rows` for its limits.
"""
