"""Models of the outcome's mean: least squares, and generalised linear models.

Start with `model.py`. A `Family` gives each row's loss, `objective.py` sums it over the rows, and
`newton.py` minimises the sum. `fitting.py` does so for the sample and for exact draws, and
`one_step.py` approximates the draws of large tables.
"""
