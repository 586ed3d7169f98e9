"""Battery physics, plans and controllers. Power is positive when discharging.

- One battery: start at `battery`. Its `energy_balance`, its `inverter` and its `ageing` each have a module.
- What is planned: a `design` is one plan, and `plans` are many at once, for the power flow.
- Running it: `operation` takes a battery from step to step. `control` says what a controller sees and answers, and
  `controllers` has the built-in ones. `measurements` reach them through `observing`.
- Several devices under one controller: `fleet_control` is its interface, `fleet` runs it, and `actions` checks it.
"""
