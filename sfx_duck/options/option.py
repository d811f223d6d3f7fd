"""The declaration of one option, and the checking of values against several."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sfx_duck.options.kinds import Kind

# The default of an option that must be given.
REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True)
class Option:
    """Its macro argument, its command-line flag and its column of `runs` follow from this."""

    name: str
    default: Any
    kind: Kind
    help: str  # for `--help` and, unless `recorded` is given, the comment on its column
    recorded: str | None = None  # that comment, where the column holds more than was given
    identifies_fit: bool = False  # whether all analyses of one stored run must agree in it
    none_word: str | None = None  # how a shell says None, where None is not the default
    only_with: tuple[str, Any] | None = None  # it is None unless that option has that value
    # The release that added it. SQL may give a macro's arguments by position, so new ones go last.
    since: int = 1

    def checked(self, given: Any) -> Any:
        """The value in its usual form. Raises OptionError if it is not valid."""
        allows_none = self.default is None or self.none_word is not None
        if given is None and allows_none:
            return None
        return self.kind.check(self.name, given)

    @property
    def described(self) -> str:
        """The help, followed by the choices and the default."""
        sentences = [self.help]
        if self.kind.choices:
            sentences.append(f"One of {', '.join(self.kind.choices)}.")
        if isinstance(self.default, tuple):
            first, second, *_, last = self.default
            sentences.append(f"Default: {first:g}, {second:g}, ..., {last:g}.")
        elif self.default not in (None, REQUIRED) and self.kind.typed != "flag":
            sentences.append(f"Default: {self.default}.")
        return " ".join(sentences)


def checked_values(options: Iterable[Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Each option's checked value, by name. One that was not given gets its default."""
    values: dict[str, Any] = {}
    for option in options:
        if option.only_with is None or option.only_with in values.items():
            values[option.name] = option.checked(given.get(option.name, option.default))
        else:
            values[option.name] = None
    return values
