"""Sorted effects: how large does the effect get?"""
