"""Choose reinforcements together with the batteries, and the year in which each is built.

Start at `choosing`. The method:

1. Networks (`offer`, `networks`). Each set of options is compiled as a feeder of its own, and is judged there.
2. Sketch (`sketch`). The choice is made on a few days of each year: those on which limits and peaks bind.
3. Programme (`programme`). One mixed-integer programme picks options, sites, sizes and years.
4. Cuts (`readings`, `cuts`). Its answer is run in the networks that it makes. Each limit that breaks there becomes a
   row, with the relief that each option and each battery gives. So does a running cost that it understates.
5. Stages (`stages`). The batteries are sized over every step, in each network that they will stand in.

A small study needs none of 2 to 4, since `every_set` tries all its sets. `candidates` makes options from a price list.
"""
