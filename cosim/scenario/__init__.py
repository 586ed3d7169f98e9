"""Scenario files: their schema, their profiles, and the `Case` that they resolve to."""
