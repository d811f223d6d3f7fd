"""Contrast: are the effects larger in one population than in another?"""
