"""A limit belongs to an element. The feeder's worst figure is for display, and nothing is decided on it.

`checks` has each element's own limit, and `strain` what a run did to each. From the strain without a plan, `rules`
makes the limits that a search works to, less the violations that `reach` sets aside. `findings` sets two runs side by
side for the result, and `words` puts that into sentences.
"""
