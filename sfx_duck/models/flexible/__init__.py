"""Flexible terms: splines and products of the model's other columns.

A formula is never exactly true. What its baseline leaves out is picked up by `var` and its
interactions, wherever the other columns predict `var`. These terms let the baseline bend instead.
The test of the outcomes always has them, and `controls="flexible"` adds them to the model itself.

`terms.py` evaluates them, `selection.py` chooses them, and `controls.py` puts them in a model.
"""
