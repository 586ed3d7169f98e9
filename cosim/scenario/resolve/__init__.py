"""Set a scenario's tables against its feeder and its series.

Start at `demand`, which says what every load does at every step. `cosim.scenario.loading` calls the others in turn.
"""
