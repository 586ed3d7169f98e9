"""Other simulators, as checks. They get line and load data, and never our admittance matrix."""
