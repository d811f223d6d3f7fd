"""Coefficients for the sample and for all draws, and the effects that they imply."""
