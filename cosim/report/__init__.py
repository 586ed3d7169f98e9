"""Results, and the run folder that stores them."""
