"""Metaheuristics.

Start at `metaheuristic`, which runs any pymoo algorithm on a problem. `encoding` and `curves` turn genes into plans,
`front` evolves a Pareto front, and `algorithms/` has our own.
"""
