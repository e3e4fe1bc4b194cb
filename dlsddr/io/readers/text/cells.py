"""Split a piece of text into columns of cells."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.csv

from dlsddr.errors import InputError
from dlsddr.io.readers.text.dialect import Dialect, squeeze
from dlsddr.io.readers.text.options import SEPARATOR_NAMES, WHITESPACE
from dlsddr.io.readers.text.stream import TextStream, count_lines


@dataclass(frozen=True)
class Piece:
    """Whole rows of text, starting on line number ``line``."""

    stream: TextStream
    dialect: Dialect
    data: bytes
    line: int

    def columns(self, chosen: Sequence[int]) -> list[pa.Array]:
        """Return the cells of the chosen columns."""
        regular = self._regular_columns(chosen)
        if regular is not None:
            return regular
        columns: list[list[str]] = [[] for _ in chosen]
        for _, cells in self.rows():
            for column, i in zip(columns, chosen, strict=True):
                column.append(cells[i])
        return [pa.array(column, pa.string()) for column in columns]

    def _regular_columns(self, chosen: Sequence[int]) -> list[pa.Array] | None:
        """Let Arrow split the piece, unless it holds something that only `rows` reads right."""
        data, dialect = self.data, self.dialect
        separator = dialect.separator.encode()
        if not data.isascii():
            data = self.stream.decode(data).encode()
        if dialect.separator == WHITESPACE:
            data = b"\n".join(filter(None, (b" ".join(x.split()) for x in data.splitlines())))
        elif dialect.width == 1 or (b'"' in data and separator + b' "' in data):
            return None
        if b"#" in data and any(x.lstrip().startswith(b"#") for x in data.splitlines()):
            return None
        names = [str(i) for i in range(dialect.width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(data) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=dialect.separator),
                pyarrow.csv.ConvertOptions(
                    include_columns=[names[i] for i in chosen],
                    column_types={names[i]: pa.string() for i in chosen},
                ),
            )
        except pa.ArrowInvalid:
            return None
        if b'"' in data and len(table) != count_lines(data.rstrip(b"\r\n")) + 1:
            return None
        return [column.combine_chunks() for column in table.columns]

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line number and cells. Blank lines and comments are no rows."""
        dialect = self.dialect
        lines = enumerate(io.StringIO(self.stream.decode(self.data), newline=None), self.line)
        for number, line in lines:
            line = line.rstrip("\n")
            if dialect.separator == WHITESPACE:
                line = squeeze(line)
            if not line.strip() and dialect.separator not in line:
                continue
            if "#" in line and dialect.is_comment(line):
                continue
            cells = self._quoted(number, line, lines) if '"' in line else None
            cells = cells or line.split(dialect.separator)
            fitted = dialect.fit(cells)
            if fitted is None:
                separator = SEPARATOR_NAMES.get(dialect.separator, repr(dialect.separator))
                skip = "`skip_rows`" if number == self.line else "a # before it"
                raise InputError(
                    f"Line {number} of {self.stream.file.name}, {line.strip()[:60]!r}, has "
                    f"{len(cells)} cells where the table has {dialect.width}: mend it, leave it "
                    f"out with {skip}, or give a `separator` other than {separator}."
                )
            yield number, fitted

    def _quoted(self, number: int, line: str, rest: Iterator[tuple[int, str]]) -> list[str]:
        """Split a row with quotes, which may run on into the ``rest`` of the lines."""

        def lines() -> Iterator[str]:
            yield line + "\n"
            is_whole_row = self.dialect.is_data(line.replace('"', ""))
            for _, more in rest:
                if is_whole_row and self.dialect.is_data(more.replace('"', "")):
                    break
                yield more
            raise InputError(
                f"A quote on line {number} of {self.stream.file.name} is not closed, and would "
                "swallow the rows after it: close it or remove it."
            )

        try:
            reader = csv.reader(lines(), delimiter=self.dialect.separator, skipinitialspace=True)
            return next(reader)
        except csv.Error:
            raise InputError(
                f"Line {number} of {self.stream.file.name} has a quoted cell over the limit of "
                f"{csv.field_size_limit():,} characters: shorten it or close its quote."
            ) from None
