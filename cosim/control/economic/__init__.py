"""The economic controller, which gives what the guard leaves of a battery to the bill.

Start at `receding`. It takes a `forecast` from earlier days, and the `billing` periods and prices that go by the clock.
"""
