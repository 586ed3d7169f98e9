"""A plan in service: under the controller without foresight, in other sizes, and in other years.

Start at `running`, which gives what a design earns and whether it keeps the limits. `sizes` tries others, `draws` tries
other years, and `confidence` sizes for those. `margin` finds how much more load or PV a plan can take.
"""
