"""Sorted effects, classification and confidence sets, with their bands and tests."""
