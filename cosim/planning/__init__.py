"""The default planner: sites, sizes and schedules over every step of a run, with a bound on the optimum."""
