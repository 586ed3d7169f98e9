"""Find sites, sizes and schedules. What is found here is a proposal, until the co-simulation has replayed it."""
