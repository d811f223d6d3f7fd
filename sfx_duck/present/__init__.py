"""Blocks of text, wording, numbers and chart parts that the analyses share."""
