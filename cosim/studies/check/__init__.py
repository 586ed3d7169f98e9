"""`cosim check` and `cosim flow`: a feeder at its own loads.

Start at `description`, or at `snapshot` for a power flow in one of the `engines`. `model_faults` and `own_voltages`
find what looks wrong in the feeder's files.
"""
