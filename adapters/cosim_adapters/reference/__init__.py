"""Other simulators, as checks. They get line and load data, and never our admittance matrix.

Start at `engine.solve_in`. Each tool has a module with a `Model`, which does what `engine.Tool` asks.
"""
