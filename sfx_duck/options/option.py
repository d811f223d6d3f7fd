"""One option, and the checked values of several."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sfx_duck.options.kinds import Kind

REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    kind: Kind
    help: str  # for `help()`, for `--help` and, unless `recorded` is given, for its column
    recorded: str | None = None  # its column's comment, where that holds more than was given
    identifies_fit: bool = False  # analyses of one run must agree in it
    none_word: str | None = None  # how a shell says None, where that is not the default
    only_with: tuple[str, Any] | None = None  # it is None unless that option has that value
    since: int = 1  # the release that added it: SQL may give a macro's options by position

    def checked(self, given: Any) -> Any:
        is_unset = given is None and (self.default is None or self.none_word is not None)
        return None if is_unset else self.kind.check(self.name, given)

    @property
    def described(self) -> str:
        """The help, with the choices and the default."""
        choices = f" One of {', '.join(self.kind.choices)}." * bool(self.kind.choices)
        default = self.default
        if isinstance(default, tuple):
            default = f"{default[0]:g}, {default[1]:g}, ..., {default[-1]:g}"
        has_default = default not in (None, REQUIRED) and self.kind.typed != "flag"
        return self.help + choices + f" Default: {default}." * has_default


def checked_values(options: Iterable[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Each option's value in its usual form. One that was not given gets its default."""
    values: dict[str, Any] = {}
    for option in options:
        is_used = option.only_with is None or option.only_with in values.items()
        value = given.get(option.name, option.default)
        values[option.name] = option.checked(value) if is_used else None
    return values


def documented(options: Iterable[Option]) -> str:
    """The lines of a docstring that list these options."""
    return "\n".join(
        textwrap.fill(f"{option.name}: {option.described}", 92, subsequent_indent="    ")
        for option in options
    )
