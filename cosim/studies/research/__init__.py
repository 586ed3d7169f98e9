"""The commands for research: `benchmarking`, the `pareto_front` with its `front_seeds`, and `reproduction`."""
