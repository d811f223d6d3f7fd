"""Where pickles of release 0.1 look for the function that restores an analysis."""

from sfx_duck.results.pickling import unpacked

__all__ = ["unpacked"]
