"""The default planner: sites, sizes and schedules over every step of a run, with a bound on the optimum.

Start at `planner`, which has the two entries. The method, from the inside out:

1. Rows (`model/`). Each node, and each phase of a line, that is near its limit at a step is a row of its own, with its
   sensitivity to every battery. Power flows show which are needed.
2. Size (`sizing/`). At given sites, one convex programme finds the sizes and schedules. The feeder is sampled anew
   around each answer until the power flow bears it out. Where limits conflict, nothing that held is broken, and the
   summed excess comes before the cost. Whole units are found by branching.
3. Choose (`siting/`). Where limits bind, one mixed-integer programme picks all the sites together, after merging those
   that act alike.
4. Price (`prices/`). The programme's multipliers price the peaks and the limits. At those prices, power flows alone
   judge the move of a battery to another site, which settles what only losses decide.
5. Days (`siting/`). A long run is searched on a few days, and then sized over every step. The days on which that plan
   binds go back into the search.
6. Bound (`siting/`, `prices/`). Try every set of sites, or allow a battery at every site.
7. Regulators (`regulators/`). All of the above takes a `SmoothProblem`. Check its answer with live taps, add margins,
   plan again, and end with a pass forward in time.

`effort` has the budgets and tolerances, and `qp/` the solvers.
"""
