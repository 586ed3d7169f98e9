"""What power is worth at each site and step, from the multipliers of a plan's programme.

Start at `pricing`. A `price_taker` earns at those prices, which gives the `site_worth` and the `price_bound`.
`spare_capacity` is the other figure that describes a site.
"""
