"""Find where a table's rows begin, and the names of its columns."""

import itertools
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dlsddr.errors import InputError
from dlsddr.io.readers.text.dialect import Dialect, is_rule, split
from dlsddr.io.readers.text.numbers import MISSING_WORDS, Kind, kind_of
from dlsddr.io.readers.text.options import WHITESPACE, TextOptions
from dlsddr.io.readers.text.preambles import is_sentence, numbered_names, plain_top
from dlsddr.io.readers.text.sample import TextSample, take_sample
from dlsddr.io.readers.text.separator import detect_dialect
from dlsddr.io.readers.text.stream import TextStream
from dlsddr.io.table.columns import is_index

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_MARKUP = re.compile(r'[\[{]\s*($|[\[{"]|-?[0-9.]+,)|<(\?xml|!doctype|html)', re.IGNORECASE)
_WHOLE = re.compile(r"-?[0-9]{1,18}")
_BRACKETED = re.compile(r"[(\[][^ ]*[)\]]")
_UNIT = re.compile(
    r"|[(\[].*[)\]]|.*[%°/^].*|-+|[kcmµn]?(m|g|s|l|pa|hz)|deg\w*|rad|[kM]?pc|mag|ppm|ft|utc|units?",
    re.IGNORECASE,
)

logger = logging.getLogger("dlsddr")


@dataclass(frozen=True)
class Layout:
    """A table whose rows start ``offset`` bytes in, on line number ``line``."""

    dialect: Dialect
    names: list[str]
    has_index: bool
    offset: int
    line: int


def detect_layout(stream: TextStream, options: TextOptions, missing: Sequence[str]) -> Layout:
    """Work out the dialect, the names and the first row from the top of a file."""
    name = stream.file.name
    sample = take_sample(stream, options.skip_rows or 0)
    lines = sample.lines
    plain_top(lines, name)
    if lines and (declared := _DECLARED.fullmatch(lines[0].strip(" "))):
        options = replace(options, separator=options.separator or declared[1])
        lines[0] = ""
    if _MARKUP.match(next((line for line in lines if line.strip()), "").strip()):
        raise InputError(f"{name} holds JSON or markup, not delimited text: convert it to CSV.")
    words = frozenset(word.lower() for word in (*MISSING_WORDS, *missing))
    dialect = detect_dialect(lines, options, words, name)
    names, start = _Top(sample, dialect, name).header(options.header)
    if start:
        logger.info("The rows of %s begin on line %d.", name, sample.numbers[start])
    rows = [dialect.fit(split(x, dialect.separator)) for x in lines[start:] if dialect.is_data(x)]
    has_index = _has_index([row[0] for row in rows if row], names, dialect)
    names = names or [str(i) for i in range(dialect.width)]
    return Layout(dialect, names, has_index, sample.offsets[start], sample.numbers[start])


class _Top:
    """The lines at the top of a file: titles, comments, a header, units and the first rows."""

    def __init__(self, sample: TextSample, dialect: Dialect, name: str) -> None:
        lines = self.lines = sample.lines
        self.numbers, self.dialect, self.name = sample.numbers, dialect, name
        self.cells = [split(line, dialect.separator) for line in lines]
        self.used = [
            i
            for i, line in enumerate(lines)
            if any(self.cells[i]) and not dialect.is_comment(line) and not is_rule(line)
        ]
        self.data = [i for i in self.used if dialect.is_data(lines[i])]

    def header(self, wanted: bool | None) -> tuple[list[str] | None, int]:
        """Return the names, if there are any, and the index of the line where the rows begin."""
        dialect = self.dialect
        whole = [i for i in self.used if dialect.fit(self.cells[i])]
        numbered = [i for i in whole if dialect.count(Kind.NUMBER, self.cells[i])]
        first = (self.data or numbered or self.used or [0])[0]
        above = [i for i in self.used if i < first]
        if wanted is False:
            return None, self._headless_start(above, first, trust=True)
        headers = [i for i in above if self._names(self.lines[i], numbers=bool(wanted))]
        if headers:
            return self._text_header(headers, first)
        comments = [x for x in self.lines[:first] if dialect.is_comment(x) and not is_rule(x)]
        if names := numbered_names(comments, dialect.width):
            return names, self._headless_start(above, first, trust=False)
        for line in sorted([*comments[:-4:-1], *comments[:1]], key=is_sentence):
            names = self._names(line.lstrip().lstrip("#")) or self._names(line)
            is_last = all(i < self.lines.index(line) for i in above)
            is_last &= line in comments[-3:] or not is_sentence(line)
            if names and is_last and not self._are_units(names):
                return names, self._headless_start(above, first, trust=False)
        if wanted or self._is_numeric_header(first):
            return dialect.fit(self.cells[first]), first + 1
        return None, self._headless_start(above, first, trust=False)

    def _names(self, line: str, numbers: bool = False) -> list[str] | None:
        """Read a line as the table's header, if it can be that."""
        dialect = self.dialect
        options = [split(line, dialect.separator)]
        if dialect.separator == WHITESPACE:  # Wider gaps may part names that hold spaces.
            options.append(re.split(r"\s*\t\s*|\s{2,}", line.strip()))
        for cells in options:
            short = len(cells) == dialect.width - 1 == dialect.filled - 1
            if short and self._has_row_names() and (dialect.separator != WHITESPACE or '"' in line):
                cells = ["", *cells]  # R leaves the column of row names out of the header.
            names = dialect.fit(cells)
            if names is None or not dialect.count(Kind.TEXT, names):
                continue
            is_padded_title = len(dialect.numeric) > 1 and not any(names[1:])
            if not is_padded_title and (numbers or not dialect.count(Kind.NUMBER, names)):
                return names
        return None

    def _has_row_names(self) -> bool:
        firsts = [self.cells[i][0] for i in self.data]
        # R quotes the row names, but not the numbers beside them.
        last = max(self.dialect.numeric, default=0)
        quoted = all(
            self.lines[i].startswith('"') and f'"{self.cells[i][last]}"' not in self.lines[i][1:]
            for i in self.data
            if last < len(self.cells[i])
        )
        unique = len(set(firsts)) == len(firsts)
        return self.dialect.width > 2 and unique and (quoted or _counts_rows(firsts))

    def _text_header(self, headers: list[int], first: int) -> tuple[list[str] | None, int]:
        lower = headers[-1]
        names = self._names(self.lines[lower], numbers=True) or []
        if lower - 1 in headers:
            upper = self._names(self.lines[lower - 1], numbers=True) or []
            if self._are_units(names):
                names = upper
            elif (
                self.dialect.separator != WHITESPACE
                and all(upper)
                and not self._is_prose(lower - 1)
            ):
                raise InputError(
                    f"Lines {self.numbers[lower - 1]} and {self.numbers[lower]} of "
                    f"{self.name} could each be the header: give the lines above the header as "
                    "`skip_rows`, or the word for a missing value as `missing`."
                )
        if (
            self.dialect.separator == WHITESPACE
            and (units := list(filter(_BRACKETED.fullmatch, names[1:])))
            and not _BRACKETED.fullmatch(names[0])
        ):
            raise InputError(
                f"In the header of {self.name}, {units[0]!r} looks like a unit and not a name, "
                "so the names may stand over the wrong columns: put each name in quotes, or pass "
                f"over it with `skip_rows={self.numbers[lower]}` and choose `columns` by position."
            )
        start = lower + 1
        while start < first and (is_rule(self.lines[start]) or self._is_dashes(start)):
            start += 1
        return names, start

    def _is_dashes(self, i: int) -> bool:
        return set("".join(self.cells[i])) == {"-"}

    def _are_units(self, names: list[str]) -> bool:
        cells = [names[i] for i in self.dialect.numeric]
        return 2 * sum(_UNIT.fullmatch(cell) is not None for cell in cells) > len(cells)

    def _is_prose(self, i: int) -> bool:
        return self.dialect.separator + " " in self.lines[i] and len(self.lines[i].split()) > len(
            self.cells[i]
        )

    def _headless_start(self, above: list[int], first: int, trust: bool) -> int:
        """Pass over titles, but never over a line that may be a row or a header that misfits."""
        dialect = self.dialect
        for i in above:
            cells = [cell for cell in self.cells[i] if cell]
            numbers = sum(kind_of(cell, dialect.words) is Kind.NUMBER for cell in cells)
            where = f"Line {self.numbers[i]} of {self.name}, {self.lines[i].strip()[:60]!r},"
            if dialect.fit(self.cells[i]) and (len(cells) > 1 or numbers or dialect.width == 1):
                if trust or not dialect.count(Kind.TEXT, self.cells[i]):
                    return i
                raise InputError(
                    f"{where} mixes text and numbers, so it could be the header or a row: "
                    "say which with `header`."
                )
            if all(kind_of(cell, dialect.words) is Kind.MISSING for cell in cells):
                return i
            is_row = 2 * numbers > len(cells) or numbers >= max(2, len(dialect.numeric))
            is_row |= (
                numbers > 1 and _outline(cells[0]) == _outline(self.cells[first][0]) != cells[0]
            )
            is_header = not trust and i == first - 1 and dialect.separator != WHITESPACE
            if is_row or (is_header and len(cells) > 1 and not self._is_prose(i)):
                raise InputError(
                    f"{where} has {len(self.cells[i])} cells where the rows below it have "
                    f"{dialect.width}: mend it, pass over it with "
                    f"`skip_rows={self.numbers[first] - 1}`, or give the "
                    "`separator` and the `decimal` mark."
                )
        while first and not any(self.cells[first - 1]) and self.lines[first - 1].strip(" "):
            if any(self.cells[i][0] for i in range(first)):
                break  # Empty rows under a title are spacing.
            first -= 1
        return first

    def _is_numeric_header(self, first: int) -> bool:
        """Whether the first row holds names such as 0, 1, 2, as pandas writes for an array."""
        top = self.cells[first]
        columns = [i for i in self.dialect.numeric if i < len(top) and (i or top[0])]
        if not columns or not all(_WHOLE.fullmatch(top[i]) for i in columns):
            return False
        values = [int(top[i]) for i in columns]
        counts = values == list(range(len(values)))
        below = [self.cells[i] for i in self.data[1:]]
        if counts and not top[0] and _counts_rows([row[0] for row in below]):
            return True
        cells = [row[i] for row in below for i in columns if i < len(row)]
        stands_out = len(below) > 1 and not any(map(_WHOLE.fullmatch, cells))
        if counts and stands_out and len(values) > 2:
            return True
        rises = len(values) > 1 and all(a < b for a, b in itertools.pairwise(values))
        are_years = rises and values[0] >= 1800 and values[-1] <= 2200 and 0 in self.dialect.textual
        if (stands_out and (rises or counts)) or (counts and len(values) > 2) or are_years:
            raise InputError(
                f"Line {self.numbers[first]} of {self.name}, "
                f"{self.lines[first].strip()[:60]!r}, could be the header or a row: "
                "say which with `header`."
            )
        return False


def _outline(cell: str) -> str:
    """Return what cells of one kind share, such as 9-9-9 for dates."""
    return re.sub(r"-?\d+", "9", cell)


def _counts_rows(cells: Sequence[str]) -> bool:
    return any(cells == [str(i + base) for i in range(len(cells))] for base in (0, 1))


def _has_index(cells: list[str], names: list[str] | None, dialect: Dialect) -> bool:
    """Whether the first column, whose ``cells`` these are, only numbers the rows."""
    if 0 not in dialect.numeric or len(dialect.numeric) < 2:
        return False
    if names is None:
        return len(dialect.numeric) > 2 and len(cells) >= 10 and _counts_rows(cells)
    return is_index(names, lambda: cells) and all(map(_WHOLE.fullmatch, cells))
