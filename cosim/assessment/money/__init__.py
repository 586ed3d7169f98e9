"""What a plan costs and saves.

Start at `objective`, the weighted sum of a scenario's `charges`. The `bill` has it by month, the `cash_flow` by year,
and `running_cost` by step. Each kind of cost is a class in `cosim.scenario.costs`, and none is named here.
"""
