"""Time series from files: their layouts, clocks and units, and their resampling onto a run's steps."""
