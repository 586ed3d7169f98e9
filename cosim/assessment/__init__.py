"""What is said of a run. Each figure is written once, and serves both the search and the co-simulation.

Start at `outcome`, which is what is assessed. `limits/`, `money/` and `reliability/` judge it, and `metrics` describes
it. `survey` and `layout` have it by node and by line. `aims`, `differences` and `statistics` compare several.
"""
