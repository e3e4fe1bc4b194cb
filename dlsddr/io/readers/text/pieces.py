"""Cut the rows of a text file into pieces that can be parsed apart, and leave off its footer."""

import logging
import re
from collections.abc import Iterator

from dlsddr.io.readers.text.cells import Piece
from dlsddr.io.readers.text.dialect import Dialect, is_rule, split
from dlsddr.io.readers.text.layout import Layout
from dlsddr.io.readers.text.numbers import Kind, kind_of
from dlsddr.io.readers.text.options import WHITESPACE
from dlsddr.io.readers.text.stream import TextStream, check_line_lengths, count_lines, last_line_end

PIECE_BYTES = 4 * 2**20
# This much is held back from each cut, so that a footer lies whole in the last piece.
FOOTER_BYTES = 2**16

_MOST_HELD_BYTES = 64 * 2**20
_LINE_END = re.compile(rb"\r\n|\n|\r|\Z")
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|min|max|count):?",
    re.IGNORECASE,
)

logger = logging.getLogger("dlsddr")


def cut_pieces(stream: TextStream, layout: Layout) -> Iterator[tuple[int, Piece]]:
    """Yield each piece with its offset, holding little more than one in memory."""
    dialect, offset, line = layout.dialect, layout.offset, layout.line
    skip, held = offset, b""
    for frame in stream.frames():
        held += frame[skip:]
        skip = max(0, skip - len(frame))
        check_line_lengths(held, stream.file.name)
        while len(held) > PIECE_BYTES + FOOTER_BYTES:
            # Empty rows are rows only if a filled one follows, so they wait too.
            end = len(held) if len(held) > _MOST_HELD_BYTES else _filled_end(held, dialect)
            cut = _row_end(held, min(end - FOOTER_BYTES, PIECE_BYTES))
            if not cut:
                cut = _LINE_END.search(held).end()  # type: ignore[union-attr]
                if cut > end - FOOTER_BYTES:
                    break
            data, held = held[:cut], held[cut:]
            yield offset, Piece(stream, dialect, data, line)
            offset, line = offset + cut, line + count_lines(data)
    yield offset, Piece(stream, dialect, _without_footer(held, stream, dialect, line), line)


def _filled_end(data: bytes, dialect: Dialect) -> int:
    """Return the end of the last line that has anything in it."""
    end = len(data.rstrip(b' \t\r\n\x1a"' + dialect.separator.encode()))
    return end and _LINE_END.search(data, end).end()  # type: ignore[union-attr]


def _row_end(data: bytes, stop: int) -> int:
    """Return the last line end before ``stop`` that is outside quotes, or 0."""
    cut = last = last_line_end(data, 0, max(0, stop))
    quotes = data.count(b'"', 0, cut)
    while quotes % 2 and last - cut < FOOTER_BYTES:
        line_break = 2 if data.endswith(b"\r\n", 0, cut) else 1
        earlier = last_line_end(data, 0, cut - line_break)
        quotes -= data.count(b'"', earlier, cut)
        cut = earlier
    # A count that stays odd comes from a stray quote, such as a mark for inches.
    return last if quotes % 2 or not cut else cut


def _without_footer(data: bytes, stream: TextStream, dialect: Dialect, first_line: int) -> bytes:
    data = data[: _filled_end(data, dialect)]
    start = last_line_end(data, 0, max(0, len(data) - FOOTER_BYTES))
    raw = data[start:].splitlines(keepends=True)
    kept, notes = len(raw), []
    while kept:
        line = stream.decode(raw[kept - 1]).rstrip("\r\n\x1a")
        cells = split(line, dialect.separator)
        if any(cells) and not dialect.is_comment(line) and not is_rule(line):
            before = stream.decode(raw[kept - 2]) if kept > 1 else "?"
            is_apart = not any(split(before, dialect.separator)) or is_rule(before)
            # An odd quote closes a cell that began on an earlier line.
            if line.count('"') % 2 or not _is_note(cells, dialect, is_apart):
                break
            notes.append((kept - 1, line))
        kept -= 1
    if notes:
        index, line = notes[-1]
        logger.warning(
            "Leaving out the footer of %s, from line %d: %r.",
            *(stream.file.name, first_line + count_lines(data[:start]) + index, line[:60]),
        )
    return data[: start + sum(map(len, raw[:kept]))].rstrip(b"\x1a")


def _is_note(cells: list[str], dialect: Dialect, is_apart: bool) -> bool:
    """Whether a last line is a footer. A row that is only cut short or misspelt is not."""
    filled = [cell for cell in cells if cell]
    if _SUMMARY.fullmatch(filled[0]):
        return True
    kinds = [kind_of(cell, dialect.words) for cell in filled]
    numbers, texts = kinds.count(Kind.NUMBER), kinds.count(Kind.TEXT)
    placed, misplaced = dialect.count(Kind.NUMBER, cells), dialect.count(Kind.TEXT, cells)
    if not texts:
        return False
    if dialect.fit(cells) is None:
        if dialect.separator == WHITESPACE and is_apart and texts > numbers:
            return True
        return (misplaced > 0 or not placed) and numbers < max(2, len(dialect.numeric))
    if placed:
        return is_apart and misplaced >= placed
    is_lone = len(filled) == 1 and dialect.width > 1
    is_sentence = is_lone and (": " in filled[0] or (misplaced > 0 and bool(cells[0])))
    is_sentence |= misplaced > 1 and len(set(filled)) == len(filled)
    return is_sentence or (is_apart and (is_lone or misplaced > 0))
