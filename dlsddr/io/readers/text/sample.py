"""The first records of a text file, from which its layout is worked out."""

import codecs
import itertools
import re
from contextlib import closing
from dataclasses import dataclass

from dlsddr.io.readers.text.stream import MAX_LINE_BYTES, TextStream, check_line_lengths

SAMPLE_LINES = 1000

_SAMPLE_BYTES = 3 * MAX_LINE_BYTES
_MOST_LINES_IN_A_CELL = 100
_OPENS_QUOTE = re.compile(rb'(^|[,;\t| ])"([^"]|"")*+$')
_HAS_NUMBER = re.compile(rb"(^|[,;\t|]) *-?[0-9][0-9.]* *([,;\t|]|\s*$)")


@dataclass(frozen=True)
class TextSample:
    """Records as single lines. ``offsets`` and ``numbers`` place each, and the one after them."""

    lines: list[str]
    offsets: list[int]
    numbers: list[int]


def take_sample(stream: TextStream, skip: int) -> TextSample:
    """Read the first records after ``skip`` lines."""
    offset, raw = _first_lines(stream, skip)
    sample = TextSample([], [offset], [skip + 1])
    start = 0
    while start < len(raw):
        stop = _record_end(raw, start)
        sample.lines.append(" ".join(stream.decode(x).rstrip("\r\n") for x in raw[start:stop]))
        sample.offsets.append(sample.offsets[-1] + sum(map(len, raw[start:stop])))
        sample.numbers.append(skip + 1 + stop)
        start = stop
    return sample


def _record_end(raw: list[bytes], start: int) -> int:
    """Return the line after a record, which runs on while a quoted cell is open."""
    line = raw[start]
    if line.count(b'"') % 2 and _OPENS_QUOTE.search(line) and not line.startswith(b"#"):
        quotes = 1
        for stop, more in enumerate(raw[start + 1 : start + _MOST_LINES_IN_A_CELL], start + 2):
            quotes += more.count(b'"')
            if quotes % 2 == 0:
                return stop
            if b'"' not in more and _HAS_NUMBER.search(more):
                break  # These are rows, so the quote was a stray one.
    return start + 1


def _first_lines(stream: TextStream, skip: int) -> tuple[int, list[bytes]]:
    offset, size, wanted, rest = 0, 0, SAMPLE_LINES, b""
    sample: list[bytes] = []
    with closing(stream.frames()) as frames:
        for frame in itertools.chain(frames, [None]):
            data = rest + (frame or b"")
            if not offset + size and data.startswith(codecs.BOM_UTF8):
                offset, data = len(codecs.BOM_UTF8), data.removeprefix(codecs.BOM_UTF8)
            check_line_lengths(data, stream.file.name)
            lines = data.splitlines(keepends=True)
            rest = lines.pop() if lines and frame is not None else b""
            offset += sum(map(len, lines[:skip]))
            lines, skip = lines[skip:], max(0, skip - len(lines))
            for line in lines:
                sample.append(line)
                size += len(line)
                wanted -= line.strip()[:1] not in (b"", b"#")
                if not wanted or size > _SAMPLE_BYTES:
                    return offset, sample
    return offset, sample
