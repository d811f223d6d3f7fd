"""Models of the outcome's mean: least squares, and generalised linear models."""
