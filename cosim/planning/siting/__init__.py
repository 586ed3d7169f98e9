"""Where the batteries go.

Start at `search`. It uses `choosing` and `merging` where limits bind, `moves` from a `shortlist` where losses decide,
and a few `days` for a long run. `trials` sizes each set of sites, and `bounds` says how good the answer is.
"""
