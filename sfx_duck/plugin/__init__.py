"""Table macros that start an analysis from SQL."""

from sfx_duck.plugin.macros import register

__all__ = ["register"]
