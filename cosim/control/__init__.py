"""How batteries of given sizes are run.

Start at `dispatch`, which gives the optimizer agent its schedules. `without_foresight` runs the controller of
`receding`, which sees only the present and the past.
"""
