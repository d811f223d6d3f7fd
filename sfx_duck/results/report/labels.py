"""The report's option `labels`."""

from sfx_duck.analyses.labels import as_shown as relabelled

__all__ = ["relabelled"]
