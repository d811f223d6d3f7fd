"""Recognise text that connects to a database, and keep its password out of all that we show.

A password can be in a login (`postgres://user:password@host/shop`), or in a setting: libpq's
`password=...`, ODBC's `Pwd={...};`, a URL's `?token=...` or SQL's `PASSWORD '...'`. Mistyped text
must not give it away either, so these patterns are looser than any driver's.
"""

from __future__ import annotations

import os
import re
import urllib.parse
from typing import Any

_HIDDEN = "***"
_SCHEME = r"[A-Za-z][\w+.-]+://"

# Users' columns are called `key` or `pass` too, so such names count only after ? & or ;.
_SECRET_NAME = (
    r"(?:\w*(?:password|passwd|passphrase)|\b(?:\w+_)?pwd)\s*="
    r"|(?<=[?&;])[\w.-]*(?:pass|pwd|secret|token|key|credential|signature)[\w.-]*="
    r"|\b\w*(?:token|secret|(?:access|api|private)_?key)="
)
# A quote may be doubled, as within SQL's text, or escaped, as by Python's repr.
_QUOTED_VALUE = (
    r"\{(?:[^}]|\}\})*\}"
    r"|''(?!\s)(?:\\''|.)+?''"
    r"|\\'(?:\\\\\\'|.)+?\\'"
    r"|'(?![\s).,])(?:\\+[^\\]|''|[^'\\])*'"
    r'|"(?![\s).,])(?:\\.|""|[^"])*"'
)
# The quote that closes the whole text, where a message or a query has it in quotes.
_CLOSING_QUOTE = r"""['"][).,:;]*(?:\s|$)"""
# Between semicolons a bare value may have spaces. Elsewhere it may have semicolons.
_BARE_VALUE = rf"(?:(?!{_CLOSING_QUOTE})(?:\\.|\S))+"
_VALUE_AFTER_SEMICOLON = rf"(?:(?!{_CLOSING_QUOTE})[^;\n])+"
# In each pattern, the first group is shown and the second is the secret.
_SECRET_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(;\s*(?:{_SECRET_NAME})\s*)({_QUOTED_VALUE}|{_VALUE_AFTER_SEMICOLON})",
        rf"((?<!\w)(?:{_SECRET_NAME})\s*)({_QUOTED_VALUE}|[^;=\n]+(?=;\s*[\w ]+=)|{_BARE_VALUE})",
        r"""([(,]\s*(?:password|secret|token)\s+|["']password["']\s*:\s*)"""
        rf"({_QUOTED_VALUE})",
        # A login: after a scheme, Oracle's user/password@, and user:password@ anywhere.
        rf"({_SCHEME}[^\s/:]*:)(\S+)(?=@)",
        r"(\boracle:\w+:\w+/)(\S+)(?=@)",
        r"((?<![\w.-])(?![a-z]:[\\/])[\w.-]+:(?![/:]))((?!\w+:\w+/\*)\S+)(?=@)",
    )
]

# How connection strings without a password begin.
_CONNECTION_START = re.compile(
    r"\s*(?:(?:jdbc|odbc):|(?:postgres(?:ql)?|mysql|mssql|sqlite|duckdb|snowflake):/"
    r"|(?:dbname|service|dsn|driver)\s*=[^/.]*$"
    r"|(?:host|hostaddr|port|user|uid|dbname|database|server|dsn|driver|provider|data source)"
    r"\s*=.*[\s;]\s*\w[\w ]*=)",
    re.IGNORECASE,
)
_PATH_START = re.compile(r"[/\\~]|\.\.?[/\\]|[A-Za-z]:[/\\]")


def is_url(given: Any) -> bool:
    """Whether this is text that begins with a scheme, such as postgres://."""
    return isinstance(given, str) and re.match(_SCHEME, given) is not None


def is_connection_text(path: str) -> bool:
    """Whether what was given as a path is rather a connection string, or a mistyped URL."""
    # Only what would be created counts. A folder that exists may have any name.
    new_part = os.path.basename(path) if os.path.isdir(os.path.dirname(path)) else path
    if re.search(_SECRET_NAME, new_part, re.IGNORECASE):
        return True
    if _PATH_START.match(path) or os.path.exists(path):
        return False
    has_login = re.search(r"[:/].*@", new_part, re.DOTALL) is not None
    return has_login or _CONNECTION_START.match(path) is not None


def has_ambiguous_password(url: str) -> bool:
    """Whether a parser would end the password early, and take the rest for a host or a path."""
    after_scheme = url.partition("://")[2]
    login = after_scheme.rpartition("@")[0]
    # A user's name, a colon, and then one of the characters / ? # [ ].
    return re.match(r"/*[^/:]*:(?![\\/]\w+[\\/]).*[/?#\[\]]|/+[^/:]{2,}:", login, re.S) is not None


def without_login_secrets(given: str) -> str:
    """A path as it is, and a URL without its password and its options, which may hold one."""
    if not is_url(given):
        return "(a connection string)" if is_connection_text(given) else given
    scheme, _, after_scheme = given.partition("://")
    if has_ambiguous_password(given):
        return f"{scheme}://..."
    without_password = re.sub(r"^([^/:]*):[^/]*@", r"\1@", after_scheme)
    without_options = re.split("[?#;]", without_password)[0]
    return _without_patterns(f"{scheme}://{without_options}")


def without_passwords(message: str, *sources: str) -> str:
    """`message` with every password hidden: those that look like one, and those from `sources`.

    Each source is a URL, a connection string, or SQL that has one in it. A driver may echo a
    source's password by itself, where no pattern could tell it from any other word.
    """
    for source in sources:
        if is_url(source) or (is_connection_text(source) and not re.search(r"\s", source)):
            shown = without_login_secrets(source)
            message = message.replace(source, shown)
        else:
            shown = _without_patterns(source)
        for secret in _secrets_in(source):
            whole_word = re.compile(rf"(?<!\w){re.escape(secret)}(?!\w)")
            # Where the password is also the user's name, hiding that name would give it away.
            if not whole_word.search(shown):
                message = whole_word.sub(_HIDDEN, message)
    return _without_patterns(message)


def _without_patterns(message: str) -> str:
    for pattern in _SECRET_PATTERNS:
        message = pattern.sub(rf"\1{_HIDDEN}", message)
    return message


def _secrets_in(source: str) -> list[str]:
    """Both as written and decoded. The longest is first, since one may be part of another."""
    written = re.findall(rf"^{_SCHEME}[^/:]*:(.+)@", source, re.DOTALL)
    for pattern in _SECRET_PATTERNS:
        for _, value in pattern.findall(source):
            written += [value.strip("'\"{}"), value.partition("&")[0]]
    secrets = {*written, *map(urllib.parse.unquote_plus, written)} - {""}
    return sorted(secrets, key=len, reverse=True)
