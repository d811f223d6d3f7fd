"""Coefficients for the sample and for all draws, and the effects that they imply.

Start with `model.py`, which runs the steps of a fit. `mean/` and `quantile/` implement it, and
`registry.py` chooses between them. A fit gives `Effects`: the coefficients of every draw, and an
`Estimand` that turns coefficients into each row's effect.
"""
