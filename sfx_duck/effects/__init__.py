"""Distributions and groups of effects, in the sample and in every draw."""
