"""The bytes of a text file, decompressed and in an encoding that extends ASCII."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from dlsddr.errors import InputError
from dlsddr.io.storage.files import File
from dlsddr.io.table.columns import listing

FRAME_BYTES = 2**20
MAX_LINE_BYTES = 2**20

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\x00": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"PK\x03\x04": "zip",
} | {b"BZh%d1AY" % level: "bz2" for level in range(1, 10)}
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile("[\0-\x08\x0e-\x19]")
_ASCII_SUPERSETS = ("utf-8", "ascii", "cp125", "iso8859", "mac-", "koi8", "cp437", "cp85")


@dataclass(frozen=True)
class TextStream:
    """A text file. Offsets count the bytes that `frames` yields."""

    file: File
    compression: str | None
    encoding: str
    is_guessed: bool = False  # a code page, which no byte tells from another

    @property
    def is_transcoded(self) -> bool:
        return not self.encoding.startswith(_ASCII_SUPERSETS)

    @property
    def is_seekable(self) -> bool:
        # Not every web server can send a range.
        return self.compression is None and not self.is_transcoded and not self.file.is_web

    def frames(self) -> Generator[bytes, None, None]:
        """Yield the whole text in order, about a mebibyte at a time."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        with _decompressed(self.file, self.compression) as raw:
            try:
                while frame := raw.read(FRAME_BYTES):
                    yield decoder.decode(frame).encode() if self.is_transcoded else frame
                decoder.decode(b"", final=True)
            except UnicodeError:
                raise InputError(
                    f"{self.file.name} is not valid {self.encoding} text: give its `encoding`."
                ) from None

    def decode(self, data: bytes) -> str:
        # A stray byte is harmless in a text column, and in a number it is refused as text.
        return data.decode("utf-8" if self.is_transcoded else self.encoding, errors="replace")


def compression_of(start: bytes) -> str | None:
    return next((kind for mark, kind in _COMPRESSIONS.items() if start.startswith(mark)), None)


def open_stream(file: File, encoding: str | None) -> TextStream:
    """Tell a file's compression and encoding from its first bytes, whatever its name."""
    with file.open(in_order=True) as raw:
        compression = compression_of(raw.read(8))
    with _decompressed(file, compression) as raw:
        head = b""
        while len(head) < FRAME_BYTES and (more := raw.read(FRAME_BYTES)):
            head += more
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if encoding in ("utf-16", "utf-32") and not marked:
        encoding += "-be" if head.startswith(b"\0") else "-le"
    found = marked or encoding or _guess_encoding(head)
    stream = TextStream(file, compression, found, found == "cp1252" and not encoding)
    # Binary values may follow a header of text.
    starts = (part.decode(stream.encoding, errors="replace") for part in (head[:4096], head))
    if any(len(_CONTROL.findall(start)) > len(start) // 50 for start in starts):
        raise InputError(
            f"{file.name} is binary data in no format that dlsddr knows, and not text in "
            f"{stream.encoding}: convert it to Parquet or CSV, or give its `encoding`."
        )
    return stream


def _guess_encoding(head: bytes) -> str:
    # Digits in UTF-16 have a zero in every second byte.
    for name, high, low in (("le", head[1::2], head[::2]), ("be", head[::2], head[1::2])):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 50:
            return f"utf-16-{name}"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


@contextmanager
def _decompressed(file: File, compression: str | None) -> Iterator[Any]:
    with file.open(in_order=compression != "zip") as raw:
        if compression is None:
            yield raw
            return
        try:
            with _decompressor(raw, compression, file.name) as stream:
                yield stream
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            plain = type(error) in (OSError, gzip.BadGzipFile) and not getattr(error, "errno", 0)
            if isinstance(error, OSError) and not plain:
                raise
            raise InputError(
                f"{file.name} is damaged or cut short: its {compression} data cannot be unpacked."
            ) from None


def _decompressor(raw: IO[bytes], compression: str, name: str) -> Any:
    if compression == "gzip":
        return gzip.GzipFile(fileobj=raw)
    if compression == "bz2":
        return bz2.BZ2File(raw)
    if compression == "xz":
        return lzma.LZMAFile(raw)
    if compression != "zip":
        return pa.CompressedInputStream(raw, compression)
    archive = zipfile.ZipFile(raw)
    members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX/" not in m]
    if "[Content_Types].xml" in members or "content.xml" in members:
        raise InputError(f"{name} is a spreadsheet or a document: save the table as CSV.")
    if len(members) != 1 or members[0].endswith(".npy"):
        raise InputError(f"{name} is an archive of {listing(members, 5)}: unpack what you need.")
    try:
        return archive.open(members[0])
    except RuntimeError:
        raise InputError(f"{name} is encrypted or packed in a rare way: unpack it.") from None


def last_line_end(data: bytes | bytearray, start: int, stop: int) -> int:
    """Return the offset just past the last line break in a range, or 0 if it has none."""
    feed = data.rfind(b"\n", start, stop)
    end = max(feed, data.rfind(b"\r", max(start, feed), stop)) + 1
    return end + 1 if end and data[end - 1 : end + 1] == b"\r\n" else end


def count_lines(data: bytes) -> int:
    """Count line breaks of all three kinds."""
    feeds = data.count(b"\n")
    return feeds + data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else feeds


def check_line_lengths(data: bytes | bytearray, name: str) -> None:
    """Refuse text with a line over the limit, before any time is spent on it."""
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        start = last_line_end(data, start, start + MAX_LINE_BYTES + 1)
        if not start:
            raise InputError(
                f"{name} has a line over the limit of {MAX_LINE_BYTES >> 20} MiB: "
                "each point must be on a line of its own."
            )
