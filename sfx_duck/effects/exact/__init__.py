"""Exact draws: every unit's effect is evaluated under every draw's coefficients."""
