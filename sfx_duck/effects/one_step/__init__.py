"""One-step draws (`refit="linear"`): effects that follow each draw to first order.

Estimates stay exact, and the draws take a fixed number of passes however many there are. Two facts
allow that. A draw gives all rows of a PSU (a primary sampling unit: a cluster, or a bucket of rows)
one multiplier, so a weighted sum in every draw follows from that sum per PSU. And a draw's *step*,
its change in the coefficients, is small, so an effect moves by about its gradient times the step.

`distribution.py` is the place to start. It takes quantiles from `bins.py`, and groups from
`groups.py`, which evaluates only the units that `near_threshold.py` finds.
"""
