"""Battery physics, plans and controllers. Power is positive when discharging."""
