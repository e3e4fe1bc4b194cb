"""What a user may say about a text file's dialect."""

import codecs
from dataclasses import dataclass
from numbers import Integral

from dlsddr.errors import InputError

WHITESPACE = " "
SEPARATOR_NAMES = {"\t": "tab", WHITESPACE: "whitespace", ",": "comma", ";": "semicolon"}
_SEPARATORS = {name: mark for mark, name in SEPARATOR_NAMES.items()} | {
    "\\t": "\t",
    "space": WHITESPACE,
    "\\s+": WHITESPACE,
    "pipe": "|",
}
_DECIMALS = {".": ".", ",": ",", "point": ".", "dot": ".", "comma": ","}


@dataclass
class TextOptions:
    """Checked options, each None where it is left to detection."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None

    def __post_init__(self) -> None:
        if self.separator is not None:
            mark = _SEPARATORS.get(str(self.separator).lower(), str(self.separator))
            if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0.+-':
                raise InputError(
                    "`separator` must be one punctuation mark that is no part of a number, "
                    f"'tab' or 'whitespace', not {self.separator!r}."
                )
            self.separator = mark
        if self.decimal is not None:
            if self.decimal not in _DECIMALS:
                raise InputError(f"`decimal` must be '.' or ',', not {self.decimal!r}.")
            self.decimal = _DECIMALS[self.decimal]
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                self.encoding = codecs.lookup(self.encoding).name
            except (LookupError, TypeError):
                raise InputError(f"`encoding` {self.encoding!r} is no known encoding.") from None
        if self.header is not None and not isinstance(self.header, bool):
            raise InputError(f"`header` must be True or False, not {self.header!r}.")
        skip = self.skip_rows
        if skip is not None and not (isinstance(skip, Integral) and skip >= 0):
            raise InputError(f"`skip_rows` must be a number of lines, not {skip!r}.")
