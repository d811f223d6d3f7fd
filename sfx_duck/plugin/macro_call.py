"""One call of a macro, as sql/analysis_macro.sql sends it to Python."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from sfx_duck.analyses.registry import VERBS
from sfx_duck.options.option import Option

# In a macro, NULL means that an option was left out. But for some options None has a meaning of
# its own, as in `grid := NULL`. Those are left out if they hold this word.
DEFAULT_WORD = "default"
# Settings of the caller's connection that change what a name or a time means.
_SESSION_SETTINGS = ("search_path", "TimeZone")


@dataclass(frozen=True)
class MacroCall:
    """The arguments of a macro, and what the connection that called it sees."""

    connection_id: int
    statement_id: int
    settings: dict[str, str]  # the caller's session settings, by name
    # These two should be text, but SQL can pass anything.
    data: Any
    formula: Any
    query: str | None  # `data` as a query; None if it is the path of a file
    fingerprint: str  # a count and a hash of the query's rows, as the caller sees them
    options: dict[str, Any]  # every option of the macro, also those that were left out
    analysis_name: Any  # the argument `analysis` of sfx_notes and sfx_variation, or None

    @classmethod
    def from_json(cls, request: str) -> MacroCall:
        fields = json.loads(request)
        options = fields["options"]
        analysis_name = options.pop("analysis", None)
        return cls(
            connection_id=fields["connection"],
            statement_id=fields["statement"],
            settings={name: fields[name] for name in _SESSION_SETTINGS},
            data=fields["data"],
            formula=fields["formula"],
            query=fields["query"],
            fingerprint=fields["fingerprint"],
            options=options,
            analysis_name=analysis_name,
        )

    @property
    def given_options(self) -> dict[str, Any]:
        """The options that the caller did not leave out."""
        left_out_values = {option.name: left_out_value(option) for option in options_of_all_verbs()}
        given = {}
        for name, value in self.options.items():
            if value != left_out_values.get(name):
                given[name] = value
        return given


def left_out_value(option: Option) -> str | None:
    """The value that an option has in a macro when the caller leaves it out."""
    return DEFAULT_WORD if option.none_word else None


def options_of_all_verbs() -> list[Option]:
    """Their options, without those of the fit. Verbs may share an option."""
    options: list[Option] = []
    for verb in VERBS.values():
        options += verb.options
    return options
