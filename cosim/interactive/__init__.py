"""For callers who drive the work themselves: a session, a Gymnasium environment and a pymoo problem.

Start with the one that you need:

- `session` has `Session`, a simulation that is stepped by hand. `stepping` does its work.
- `learning` has `make_env`. `episodes` defines the observations, actions and rewards, and `environments` gives them
  Gymnasium's interface.
- `siting_problem` has `make_problem`.
"""
