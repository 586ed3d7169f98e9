"""For callers who drive the work themselves: a session, environments for learning and a pymoo problem.

Start with the one that you need:

- `session` has `Session`, a simulation that is stepped by hand. `stepping` does its work.
- `learning` has `make_env` and `make_parallel_env`. A `task` is what all their environments share: its `devices`,
  its `spaces` and its `episodes`. `environments`, `vector`, `parallel` and `baselines3` give it others' interfaces.
- `siting_problem` has `make_problem`.
"""
