"""One function for each command, in a module of its name.

Start at `plan`. Like the others that make a run, it claims a folder, loads a `Case`, hands it to one of
`cosim.studies`, and publishes the result.
"""
