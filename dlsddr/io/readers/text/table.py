"""Check text files in one pass, and join their pieces into a lazy table."""

import functools
import hashlib
import itertools
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlsddr.errors import InputError, warn
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.readers.text.cells import Piece
from dlsddr.io.readers.text.dialect import Dialect
from dlsddr.io.readers.text.layout import Layout, detect_layout
from dlsddr.io.readers.text.numbers import (
    Kind,
    Notation,
    detect_notation,
    is_plain_number,
    kind_of,
    to_floats,
    with_decimal_points,
)
from dlsddr.io.readers.text.parsed import Kept, Parsed
from dlsddr.io.readers.text.pieces import cut_pieces
from dlsddr.io.readers.text.spool import read_range
from dlsddr.io.readers.text.stream import TextStream, open_stream
from dlsddr.io.storage.files import File
from dlsddr.io.table.blocks import as_points, block_rows, from_readers, gather, read_name
from dlsddr.io.table.columns import (
    Columns,
    feature_names,
    find,
    listing,
    longitude_and_latitude,
    settle,
)
from dlsddr.io.table.lazy import LazyTable, Part
from dlsddr.io.table.times import CURE, DayOrder, TimeText, common_kind, read_time_text


@dataclass(frozen=True)
class _Span:
    """Where a piece lies, and what it held when the file was opened."""

    start: int
    stop: int
    line: int
    rows: int
    checksum: int
    kept: Kept | None


@dataclass(frozen=True)
class _Reader:
    """All that a task needs in order to read any span of one file."""

    stream: TextStream
    dialect: Dialect
    notation: Notation
    chosen: tuple[int, ...]
    key: str
    parsed: Parsed
    times: tuple[bool | None, ...]  # for each that is chosen and holds times: is the month first?

    def text(self, span: _Span) -> bytes:
        file = self.stream.file
        data = file.patiently(lambda: read_range(self.stream, self.key, span.start, span.stop))
        if zlib.crc32(data) != span.checksum:
            raise InputError(f"{file.name} has changed since it was opened.")
        return data

    def cells(self, span: _Span, positions: Sequence[int]) -> list[pa.Array]:
        return Piece(self.stream, self.dialect, self.text(span), span.line).columns(positions)

    def read(self, span: _Span) -> np.ndarray:
        kept = [~i if turned else i for i, turned in zip(self.chosen, self.times, strict=True)]
        if (values := self.parsed.read(span.kept, span.rows, kept)) is not None:
            if self.stream.is_seekable and self.stream.file.is_local:
                self.text(span)  # where it costs little, tell of a change
            return values
        return np.column_stack(list(map(self._floats, self.cells(span, self.chosen), self.times)))

    def _floats(self, cells: pa.Array, is_month_first: bool | None) -> np.ndarray:
        if is_month_first is None:
            return to_floats(cells, self.notation, self.dialect.words)[0]
        found = read_time_text(cells, self.dialect.words)
        return found.month_first if is_month_first else found.day_first

    def batches(
        self, span: _Span, own: Sequence[str], names: Sequence[str]
    ) -> Iterator[pa.RecordBatch]:
        """Yield the cells of those ``names`` that are this file's ``own``, as they are written.

        Only a decimal comma becomes a point, as our own numbers have.
        """
        places = [own.index(name) for name in names if name in own]
        columns = self.cells(span, places)
        for k in (k for k, place in enumerate(places) if place not in self.dialect.textual):
            columns[k] = with_decimal_points(columns[k], self.notation)
        yield pa.record_batch(columns, [own[place] for place in places])


@dataclass
class _Scan:
    """What one pass over a file found."""

    stream: TextStream
    layout: Layout
    notation: Notation | None
    parsed: Parsed
    orders: dict[str, DayOrder]  # of the columns of times, by name; all files share them
    spans: list[_Span] = field(default_factory=list)
    has_warned: bool = False
    ends_in_separator: bool = True  # every line does, which makes no column
    with_numbers: set[int] = field(default_factory=set)
    with_text: set[int] = field(default_factory=set)
    digest: "hashlib._Hash" = field(default_factory=hashlib.sha256)

    def run(self, columns: Columns) -> None:
        layout = self.layout
        if columns is not None:
            wanted = find(columns, layout.names)
        else:  # A column that begins empty may yet turn out to hold numbers.
            self.with_text = set(layout.dialect.textual)
            unwanted = self.with_text | ({0} if layout.has_index else set())
            wanted = [i for i in range(layout.dialect.width) if i not in unwanted]
        for start, piece in cut_pieces(self.stream, layout):
            wanted = [i for i in wanted if i not in self.with_text]
            if not wanted:
                return
            values = self._check(piece, wanted, by_choice=columns is not None)
            self._check_encoding(piece.data)
            self.ends_in_separator = self.ends_in_separator and self._ends_blank(piece)
            self.digest.update(piece.data)
            if rows := len(values[wanted[0]]):
                edges, kept = (start, start + len(piece.data)), self.parsed.keep(values)
                self.spans.append(_Span(*edges, piece.line, rows, zlib.crc32(piece.data), kept))

    def _ends_blank(self, piece: Piece) -> bool:
        *_, (last, name) = enumerate(self.layout.names)
        return not name and not pc.max(pc.binary_length(piece.columns([last])[0])).as_py()

    def _check_encoding(self, data: bytes) -> None:
        stream = self.stream
        is_damaged = not data.isascii() and "\ufffd" in stream.decode(data)
        if not self.has_warned and (stream.is_guessed or is_damaged):
            self.has_warned = True
            warn(
                f"{stream.file.name} is read as {stream.encoding}, which it may not be, so its "
                "text may be garbled: give its `encoding` (--encoding)."
            )

    def _check(self, piece: Piece, wanted: Sequence[int], by_choice: bool) -> dict[int, np.ndarray]:
        """Parse a piece, and find its faults."""
        parsed = {}
        dialect, cells = piece.dialect, piece.columns(wanted)
        if self.notation is None:
            self.notation = detect_notation(cells, dialect.separator, self.stream.file.name)
            if self.notation is None and by_choice and dialect.separator != ",":
                with suppress(InputError):  # whole features leave the other columns' mark open
                    others = piece.columns(dialect.numeric or wanted)
                    self.notation = detect_notation(others, dialect.separator, "")
        for i, column in zip(wanted, cells, strict=True):
            values, text_row = to_floats(column, self.notation or Notation(), dialect.words)
            parsed[i] = parsed[~i] = values
            if not np.isnan(values).all():
                self.with_numbers.add(i)
            may_be_times = by_choice and text_row is not None and i not in self.with_numbers
            if may_be_times and (found := self._times(piece, i, column)):
                parsed[i], parsed[~i], text_row = found.day_first, found.month_first, None
            elif self._name(i) not in self.orders:
                del parsed[~i]
            if text_row is not None:
                if by_choice or i in self.with_numbers or i in dialect.numeric:
                    raise self._text_error(piece, i, text_row)
                self.with_text.add(i)
        return parsed

    def _name(self, column: int) -> str:
        return self.layout.names[column] or str(column)

    def _times(self, piece: Piece, column: int, cells: pa.Array) -> TimeText | None:
        """Return None unless the column holds any. It is kept with the day first, and the month."""
        found, name = read_time_text(cells, piece.dialect.words), self._name(column)
        is_angle = column in (longitude_and_latitude(self.layout.names) or ())
        if is_angle or (not found.kinds and name not in self.orders):
            return None
        if found.unread is not None:
            raise self._text_error(piece, column, found.unread, CURE)
        self.orders.setdefault(name, DayOrder(name)).see(cells, found)
        return found

    def _text_error(self, piece: Piece, column: int, row: int, cure: str = "") -> InputError:
        line, cells = next(itertools.islice(piece.rows(), row, None))
        cell, name = cells[column].strip(), self.layout.names[column] or str(column)
        if (
            not cure
            and re.search(r"\d[-/.:]\w+[-/.:]\d|\d:\d\d", cell)
            and not is_plain_number(cell)
        ):
            cure = f"give angles as decimal numbers; {CURE}"
        elif is_plain_number(cell):
            mark = (self.notation or Notation()).decimal
            cure = f"mend it, or give {mark!r} as the `decimal` mark if this one groups thousands"
        elif kind_of(cell, piece.dialect.words) is Kind.NUMBER:
            cure = "write it as a plain number, or leave the column out of `columns`"
        cure = cure or "leave the column out of `columns`, or name that word as `missing`"
        return InputError(
            f"Column {name!r} holds the text {cell[:60]!r} on line {line} of "
            f"{self.stream.file.name}: {cure}."
        )

    def reader(self, chosen: Sequence[int]) -> _Reader:
        place = f"{self.stream.encoding} {self.layout.offset} {self.digest.hexdigest()}"
        notation = self.notation or Notation()
        orders = [self.orders.get(self._name(i)) for i in chosen]
        for i, order in zip(chosen, orders, strict=True):
            if order and i in self.with_numbers:
                common_kind(order.name, {order.kind, None})
        times = tuple(order.is_month_first if order else None for order in orders)
        given = self.stream, self.layout.dialect, notation, tuple(chosen), place, self.parsed
        return _Reader(*given, times)


def read(files: Sequence[File], request: Request) -> Opened:
    """Open text files as one table."""
    columns, options, missing = request.columns, request.text, request.missing_words
    scans: list[_Scan] = []
    parsed, orders = Parsed(), dict[str, DayOrder]()

    def scan_of(file: File) -> _Scan:
        stream = open_stream(file, options.encoding)
        notation = Notation(options.decimal, groups=True) if options.decimal else None
        scan = _Scan(stream, detect_layout(stream, options, missing), notation, parsed, orders)
        if columns is None and scans and scan.layout.names != scans[0].layout.names:
            raise InputError(
                f"{file.name} has the columns {listing(scan.layout.names)}, unlike "
                f"{files[0].name}: choose `columns` that all the files have."
            )
        scan.run(columns)
        return scan

    for file in files:
        scans.append(file.patiently(functools.partial(scan_of, file)))

    names = scans[0].layout.names
    if columns is None:
        chosen = [settle(_common_columns(scans), names)] * len(scans)
    else:
        chosen = [find(columns, scan.layout.names) for scan in scans]
    readers = [scan.reader(own) for scan, own in zip(scans, chosen, strict=True)]
    spans = [(r, span) for r, scan in zip(readers, scans, strict=True) for span in scan.spans]
    if not spans:
        raise InputError(f"{files[0].name} holds no rows.")
    blocks, sizes = gather(spans, [span.rows for _, span in spans], block_rows(len(chosen[0])))
    settings = [(r.key, r.chosen, r.times, r.notation, r.dialect.separator) for r in readers]
    token = hashlib.sha256(repr((settings, sizes, sorted(missing))).encode()).hexdigest()[:32]
    tasks = [functools.partial(_read_spans, block) for block in blocks]
    values = from_readers(tasks, sizes, len(chosen[0]), read_name(token))
    own = [
        feature_names(range(len(s.layout.names) - s.ends_in_separator), s.layout.names)
        for s in scans
    ]
    parts = [
        Part(span.rows, functools.partial(reader.batches, span, its))
        for reader, scan, its in zip(readers, scans, own, strict=True)
        for span in scan.spans
    ]
    schema = pa.schema([(name, pa.string()) for name in dict.fromkeys(itertools.chain(*own))])
    rows = [(s.stream.file.name, functools.partial(sum, [x.rows for x in s.spans])) for s in scans]
    table = LazyTable(files[0].name, schema, lambda most: parts, is_text=True, file_rows=rows)
    times = {name: order.kind for name, order in orders.items()}
    return Opened(as_points(values, feature_names(chosen[0], names)), table=table, times=times)


def _common_columns(scans: Sequence[_Scan]) -> list[int]:
    chosen = set().union(*(scan.with_numbers for scan in scans))
    chosen -= {0} if any(scan.layout.has_index for scan in scans) else set()
    for scan in scans:
        for i in chosen & scan.with_text:
            raise InputError(
                f"Column {scan.layout.names[i]!r} holds text in {scan.stream.file.name} and "
                "numbers in another file: leave it out of `columns`."
            )
    return sorted(chosen)


def _read_spans(spans: Sequence[tuple[_Reader, _Span]]) -> np.ndarray:
    return np.ascontiguousarray(np.concatenate([reader.read(span) for reader, span in spans]))
