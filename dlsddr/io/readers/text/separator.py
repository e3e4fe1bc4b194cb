"""Find the separator and the columns of a table from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dlsddr.errors import InputError
from dlsddr.io.readers.text.dialect import Dialect, split
from dlsddr.io.readers.text.numbers import Kind, kind_of
from dlsddr.io.readers.text.options import WHITESPACE, TextOptions
from dlsddr.io.table.columns import check_width

_USUAL = ("\t", ";", "|", ",", WHITESPACE)
_ANY_SEPARATOR = re.compile(r"[\t;|, ]+")


@dataclass
class _Reading:
    """The lines as one separator splits them. ``rows`` are those of the commonest width."""

    separator: str
    rows: list[list[str]]
    strays: int
    has_header: bool
    is_glued: bool
    digits: int

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @property
    def merit(self) -> int:
        return self.has_header + (not self.is_glued)


def detect_dialect(
    lines: Sequence[str], options: TextOptions, words: frozenset[str], name: str
) -> Dialect:
    """Choose the separator under which the lines are most like a table of numbers."""
    separators = [options.separator] if options.separator else list(_USUAL)
    if options.decimal == "," and not options.separator and not any('"' in x for x in lines):
        separators.remove(",")
    lines = [line for line in lines if line.strip()]
    plain = [line for line in lines if not line.lstrip().startswith("#")]
    for sample in (plain, [line for line in lines if not line.lstrip().startswith("# ")]):
        tried = (_read(sample, separator, words, name) for separator in separators)
        readings = [
            reading
            for reading in tried
            if reading and (reading.width > 1 or reading.separator == separators[-1])
        ]
        if readings:
            return _columns(_best(readings, options, name), words)
    if not lines:
        raise InputError(f"{name} holds no rows.")
    if len(plain) <= 1:
        raise InputError(f"{name} holds no rows, only a header or comments.")
    raise InputError(
        f"No rows of numbers were found in {name}, whose lines are like "
        f"{(plain or lines)[-1].strip()[:60]!r}: if it is a table, give its `separator`, "
        "its `encoding`, or the lines above it as `skip_rows`."
    )


def _read(
    lines: Sequence[str], separator: str, words: frozenset[str], name: str
) -> _Reading | None:
    table = [split(line, separator) for line in lines]
    numbered = [
        i for i, cells in enumerate(table) if any(kind_of(c, words) is Kind.NUMBER for c in cells)
    ]
    if not numbered:
        return None
    # Later lines break a tie, as titles come first.
    width = Counter(len(table[i]) for i in reversed(numbered)).most_common(1)[0][0]
    check_width(width, name)
    regular = [i for i in numbered if len(table[i]) == width]
    rows = [table[i] for i in regular]
    above = table[max(0, regular[0] - 2) : regular[0]]
    if width == 1:  # "x,y" is not the name of one column.
        above = [cells for cells in above if "," not in cells[0]]
    some = rows[:: len(rows) // 50 + 1]
    return _Reading(
        separator,
        rows,
        strays=sum(i > regular[0] for i in numbered) + 1 - len(regular),
        has_header=any(len(cells) == width for cells in above),
        is_glued=sum(any(_is_glued(c, words) for c in row) for row in some) > len(some) / 2,
        digits=sum(
            sum(map(str.isdigit, cell))
            for row in rows
            for cell in row
            if kind_of(cell, words) is Kind.NUMBER
        ),
    )


def _is_glued(cell: str, words: frozenset[str]) -> bool:
    """Whether a cell is numbers that a different separator would part, as "5;2" is."""
    parts = _ANY_SEPARATOR.split(cell)
    return (
        len(parts) > 1
        and kind_of(cell, words) is Kind.TEXT
        and all(kind_of(part, words) is not Kind.TEXT for part in parts)
    )


def _best(readings: list[_Reading], options: TextOptions, name: str) -> _Reading:
    most = max(len(reading.rows) + reading.strays for reading in readings)
    readings = [reading for reading in readings if 2 * (len(reading.rows) + reading.strays) > most]
    best = max(readings, key=lambda r: (r.merit, r.separator != WHITESPACE, r.digits))
    spaced = next((reading for reading in readings if reading.separator == WHITESPACE), None)
    if spaced is None or spaced is best:
        return best
    if best.separator == "\t" and best.strays and len(spaced.rows) > len(best.rows):
        return best if spaced.strays else spaced
    if best.separator == "," and options.decimal is None and _may_be_decimal(best, spaced):
        raise InputError(
            f"In {name}, the comma in {' '.join(spaced.rows[-1])[:60]!r} could part columns or be "
            "a decimal mark: give the `separator` or the `decimal` mark."
        )
    return best


def _may_be_decimal(commas: _Reading, spaced: _Reading) -> bool:
    if spaced.width > 1:
        return spaced.merit == commas.merit and not commas.has_header and not spaced.is_glued
    # Read as two columns, 1,05 has an odd leading zero.
    padded = any(re.fullmatch(r"0\d+", row[-1]) for row in commas.rows)
    return commas.width == 2 and padded and len(spaced.rows) >= len(commas.rows)


def _columns(reading: _Reading, words: frozenset[str]) -> Dialect:
    numeric, textual, filled = [], [], 1
    for i, cells in enumerate(zip(*reading.rows, strict=True)):
        kinds = Counter(kind_of(cell, words) for cell in cells)
        distinct = Counter(kind_of(cell, words) for cell in set(cells))
        # One word among many numbers, however often it comes, is a code for a missing value.
        is_code = distinct[Kind.TEXT] == 1 and distinct[Kind.NUMBER] > 2
        if kinds[Kind.TEXT] > kinds[Kind.NUMBER] and not is_code:
            textual.append(i)
        elif kinds[Kind.NUMBER]:
            numeric.append(i)
        filled = i + 1 if any(cells) else filled
    return Dialect(reading.separator, reading.width, filled, tuple(numeric), tuple(textual), words)
