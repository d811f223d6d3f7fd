"""Quantile regression.

Start with `model.py`. `fitting.py` chooses guesses, `preprocessing.py` reduces a problem to the
rows near its guess, and `interior_point.py` solves what is left. `one_step.py` approximates the
draws where refitting each would be slow.
"""
