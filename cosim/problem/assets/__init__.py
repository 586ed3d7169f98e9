"""The things that can be planned. Start at `asset`, which says what each must offer.

There is a `battery`, and the `curtailment` of PV. Each has its variables in `cosim.planning.model`.
"""
