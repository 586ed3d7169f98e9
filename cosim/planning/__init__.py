"""The default planner: sites, sizes and schedules over every step of a run, with a bound on the optimum.

Start at `planner`. The method, from the inside out:

1. Rows. Each node, and each phase of a line, that is near its limit at a step is a row of its own, with its
   sensitivity to every battery (`model.rows`). Power flows show which are needed.
2. Size. At given sites, one convex programme finds the sizes and schedules (`model.formulation`, `drafting`). The
   feeder is sampled anew around each answer until the power flow bears it out (`sizing`). Where limits conflict,
   nothing that held is broken, and the summed excess comes before the cost. Whole `units` are found by branching.
3. Choose. Where limits bind, one mixed-integer programme picks all the sites together (`choosing`), after `merging`
   those that act alike.
4. Price. The programme's multipliers price the peaks and the limits (`pricing`). At those prices, power flows alone
   judge the `moves` of a battery to other sites, which settles what only losses decide.
5. A long run is searched on a few `days`, and then sized over every step. The days on which that plan binds go back
   into the search (`siting`).
6. Bound. Try every set of sites, or allow a battery at every site (`bounds`, `price_bound`).
7. Regulators. All of this is with smooth taps. Check with live ones, add `margins`, plan again, and end with a
   `forward_pass` (`regulators`).

`effort` has the budgets and tolerances, and `qp` the solvers. `site_worth` and `spare_capacity` describe each site for
the result. `dispatch` and `without_foresight` run batteries that are already there.
"""
