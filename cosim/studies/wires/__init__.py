"""`cosim plan`, where reinforcements are among the choices.

Start at `pipeline`. It has `cosim.planning.wires` make the choice. A plan that builds all `at_once` is then an ordinary
one on the reinforced feeder, and one that builds `in_stages` is replayed year by year. Either is set against doing
nothing by `restating`, and against the other kinds of plan by `alternatives`.
"""
