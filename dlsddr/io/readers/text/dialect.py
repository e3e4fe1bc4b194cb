"""The shape of a text table, and what it makes of a single line."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from dlsddr.io.readers.text.numbers import Kind, kind_of
from dlsddr.io.readers.text.options import WHITESPACE

_BLANKS = re.compile(r"[ \t]+")
_RULE = re.compile(r"[-=_+*:|;,#\s]*(?:-{4}|={3}|_{3}|\*{3}|#{3}|-{3}\|)[-=_+*:|;,#\s]*")


def squeeze(line: str) -> str:
    """Turn each run of blanks into one space."""
    return _BLANKS.sub(" ", line.strip(" \t\r\n"))


def split(line: str, separator: str) -> list[str]:
    """Split one line into trimmed cells."""
    line = squeeze(line) if separator == WHITESPACE else line.rstrip("\r\n")
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def is_rule(line: str) -> bool:
    """Whether a line is only drawn, as under a header."""
    return len(line) < 4096 and _RULE.fullmatch(line) is not None


@dataclass(frozen=True)
class Dialect:
    """A table's separator and columns.

    Rows have ``width`` cells, of which those after the first ``filled`` may be left off. The
    columns in ``numeric`` hold numbers in the first lines, and those in ``textual`` text. The
    others are empty there. ``words`` are the lower-case words for a missing value.
    """

    separator: str
    width: int
    filled: int
    numeric: tuple[int, ...]
    textual: tuple[int, ...]
    words: frozenset[str]

    def fit(self, cells: list[str]) -> list[str] | None:
        """Return a row's cells at the table's width, or None if they do not fit it."""
        if len(cells) == self.width:
            return cells
        if len(cells) >= self.filled and not "".join(cells[self.width :]).strip():
            return (cells + [""] * self.width)[: self.width]
        present = [cell for cell in cells if cell.strip()]
        if not present:
            return [""] * self.width
        # Tabs are sometimes doubled to line columns up.
        return present if self.separator == "\t" and len(present) == self.width else None

    def count(self, kind: Kind, cells: Sequence[str]) -> int:
        """Count the cells of one kind that stand in the numeric columns."""
        return sum(kind_of(cells[i], self.words) is kind for i in self.numeric if i < len(cells))

    def is_data(self, line: str) -> bool:
        """Whether a line is a whole row, with numbers and no text where numbers belong."""
        cells = self.fit(split(line, self.separator)) or []
        return self.count(Kind.NUMBER, cells) > 0 and not self.count(Kind.TEXT, cells)

    def is_comment(self, line: str) -> bool:
        """Whether a line is a comment, and not a row that starts with #N/A or #ff0000."""
        line = line.lstrip()
        if not line.startswith("#"):
            return False
        if split(line, self.separator)[0].lower() in self.words:
            return False
        return not (0 in self.textual and line[1:2].isalnum() and self.is_data(line))
