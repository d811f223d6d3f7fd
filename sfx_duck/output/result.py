"""Where pickles of release 0.1 look for `Result`."""

from sfx_duck.results.result import Result

__all__ = ["Result"]
