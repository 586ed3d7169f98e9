"""`cosim simulate`. Start at `simulation`. It sets controllers `side_by_side`, and `streaming` stores it as it goes."""
