"""`segments`: the effect in each level or range of some variables."""
