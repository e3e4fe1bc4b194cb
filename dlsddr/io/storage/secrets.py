"""Keep credentials out of messages."""

import os
import re
from collections.abc import Mapping
from typing import Any

_SECRET_NAME = re.compile(r"secret|passw|token|credential|signature|auth|sas_|key|cookie", re.I)
_SECRET_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AZURE_STORAGE_ACCOUNT_KEY",
    "AZURE_STORAGE_CONNECTION_STRING",
    "AZURE_STORAGE_SAS_TOKEN",
)
_URL_LOGIN = re.compile(r"(?<=://)[^/\s:]*:[^/\s]*@|(?<=://)[^/\s]{20,}@")
_URL_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
# Shorter values would blank out ordinary words.
_SHORTEST_SECRET = 5

_known: set[str] = set()


def remember_secrets(options: Mapping[str, Any] | None, *, secret: bool = False) -> None:
    """Note the credentials among some storage options, so that `redact` hides them."""
    for name, value in (options or {}).items():
        hidden = secret or bool(_SECRET_NAME.search(str(name))) or name == "connection_string"
        if isinstance(value, Mapping):
            remember_secrets(value, secret=hidden)
        elif hidden and isinstance(value, str):
            _known.add(value)


def redact(text: object) -> str:
    """Return ``text`` without the logins and query strings of URLs, or any known credential.

    >>> redact("cannot read https://me:hunter2@example.org/a.zarr?sig=abc")
    'cannot read https://***@example.org/a.zarr?***'
    """
    cleaned = _URL_QUERY.sub(r"\1?***", _URL_LOGIN.sub("***@", str(text)))
    values = _known | {os.environ.get(name, "") for name in _SECRET_VARIABLES}
    for value in sorted(values, key=len, reverse=True):
        if len(value) >= _SHORTEST_SECRET:
            cleaned = cleaned.replace(value, "***")
    return cleaned
