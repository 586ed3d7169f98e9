"""What a person reads of a run: report.html, its figures, and the sentences and tables that the terminal shares.

Start at `page`, which puts the report together from a run's folder alone. Its sentences come from `words`, `assurance`
and `comparisons`, and its tables from `tables` and `comparisons`. `figures` names every figure, and builds them with
`feeder_figures` and `money_figures` from the parts in `charts`. `run` has the `Run` that the public functions return.
"""
