"""The held-out check: does the ranking hold up, and would targeting pay?"""
