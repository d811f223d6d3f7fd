"""What is resampled, and each row's weight in each draw.

A draw is one reweighting of the sample. Its weights come either from multipliers that we generate
for the primary sampling units (PSUs), or from replicate weights that a survey publishes.
"""
