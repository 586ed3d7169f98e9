"""`cosim sweep`. Start at `points`, which makes a scenario of each combination. `running` plans them."""
