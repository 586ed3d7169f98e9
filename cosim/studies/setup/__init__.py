"""From a case to a planning problem.

Start at `study`. It refuses what is beyond the `size_limits`, runs the `baseline`, and settles the `open_settings` of
`[plan]`.
"""
