"""Distributions and groups of effects, in the sample and in every draw.

`distribution.py` is the interface that analyses use. `exact/` and `one_step/` implement it for
the two kinds of draws, and `implicate.py` chooses between them.

Throughout this folder a *unit* is what has an effect: a row or, under `qr`, a row at one tau.
Draw 0 is the sample itself. An `index` is a population's place in `Sample.populations`, and a
`dict[int, ...]` has an entry for each such index.
"""
