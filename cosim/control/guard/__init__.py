"""The guard, which stands above the economic controller and keeps the limits.

Start at `bounds`: what each element is held to, from what has been measured so far. `ranges` turns that into the powers
that an asset may have now, and `reserve` into the charge and the room that a battery must keep for later. `trading`
gives up vars for active power where that keeps the limits as well. Where taps move, the `reflex` mends what is
still broken.
"""
