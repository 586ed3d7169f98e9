"""`cosim compare`. Start at `comparison`."""
