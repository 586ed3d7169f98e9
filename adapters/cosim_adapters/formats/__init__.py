"""Feeder formats other than OpenDSS's own. Each is translated into a plain .dss script.

Start at `any_feeder`, which picks `branch_tables` or `matpower` (with `matlab`) by a file's ending. Both use `writer`.
"""
