"""The work of the commands. Each has a room, whose `__init__` says where to start.

`plan/`, `simulate/`, `sweep/`, `compare/` and `check/` are the commands of those names, and `research/` has
`benchmark`, `pareto` and `reproduce`. `setup/` makes a planning problem of a case, and `explain/` makes a result of a
run. All share `replay`, the `curtailment` that follows it, and `resuming`.
"""
