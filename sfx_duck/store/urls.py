"""Recognise a database's URL, and keep its password out of whatever is printed or stored.

A password can be in the login (`postgres://user:password@host/shop`) or in an option
(`...?password=...`).
"""

from __future__ import annotations

import re
import urllib.parse
from typing import Any

_SCHEME = r"[A-Za-z][\w+.-]+://"
_SECRET_OPTION_NAME = r"[\w.-]*(?:pass|pwd|secret|token|key|credential)[\w.-]*"


def is_url(given: Any) -> bool:
    """Whether this is text that begins with a scheme, such as postgres://."""
    return isinstance(given, str) and re.match(_SCHEME, given) is not None


def has_ambiguous_password(url: str) -> bool:
    """Whether a parser would end the password early, and take the rest for a host or a path."""
    after_scheme = url.partition("://")[2]
    login = after_scheme.rpartition("@")[0]
    # A user's name, a colon, and then one of the characters / ? # [ ].
    return re.match(r"[^/:]*:.*[/?#\[\]]", login, re.DOTALL) is not None


def without_login_secrets(given: str) -> str:
    """A path as it is, and a URL without its password and its options, which may hold one."""
    if not is_url(given):
        return given
    scheme, _, after_scheme = given.partition("://")
    if has_ambiguous_password(given):
        return f"{scheme}://..."
    without_options = re.split("[?#;]", after_scheme)[0]
    without_password = re.sub(r"^([^/:]*):[^/]*@", r"\1@", without_options)
    return f"{scheme}://{without_password}"


def without_passwords(message: str, *sources: str) -> str:
    """`message`, with every password that it echoes from `sources` hidden.

    Each source is a URL, or SQL that has URLs or password=... in it.
    """
    for source in sources:
        urls = [source] if is_url(source) else re.findall(rf"{_SCHEME}[^\s']*", source)
        for url in urls:
            message = _without_secrets_of(url, message)
    return re.sub(r"(?i)\b(password|passwd)=[^\s']+", r"\1=***", message)


def _without_secrets_of(url: str, message: str) -> str:
    secrets = _secrets_in(url)
    if not secrets:
        return message
    safe_url = without_login_secrets(url)
    message = message.replace(url, safe_url)
    for secret in secrets:
        whole_word = re.compile(rf"(?<!\w){re.escape(secret)}(?!\w)")
        # Where the password is also the user's name, hiding that name would give it away.
        if not whole_word.search(safe_url):
            message = whole_word.sub("***", message)
    return message


def _secrets_in(url: str) -> set[str]:
    """The login's password and the values of secret options, both as written and decoded."""
    secrets = re.findall(r"^[^:]*://[^/:]*:(.+)@", url, re.DOTALL)
    secrets += re.findall(rf"(?i)[?&;]{_SECRET_OPTION_NAME}=([^&]+)", url)
    return {*secrets, *map(urllib.parse.unquote_plus, secrets)}
