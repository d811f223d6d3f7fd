"""Subpopulations: which rows may be among the most and the least affected?"""
