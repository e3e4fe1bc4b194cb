"""The bytes of a binary file, unpacked if need be, and the faults of a format's library."""

import io
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import IO, Any, cast

from dlsddr.errors import InputError, StoreError, optional_import
from dlsddr.io.readers.text.spool import read_range
from dlsddr.io.readers.text.stream import TextStream, compression_of
from dlsddr.io.storage.faults import describe_fault
from dlsddr.io.storage.files import File, Ranges
from dlsddr.io.storage.stores import redact

#: Of a format that can only be read whole.
MAX_WHOLE_BYTES = 256 * 2**20
_HEAD_BYTES = 2**16


def raw_head(file: File, count: int = _HEAD_BYTES) -> bytes:
    def read() -> bytes:
        if not file.is_web:
            return file.read(0, count)
        with file.open(in_order=True) as stream:
            return stream.read(count)

    return file.patiently(read)


def _unpacked(file: File) -> TextStream:
    return TextStream(file, compression_of(raw_head(file, 8)), "utf-8")


def head(file: File) -> bytes:
    """Return the first bytes, by which a format is known. Those of an archive are its own."""
    raw = raw_head(file)
    if (compression := compression_of(raw)) in (None, "zip"):
        return raw

    def read() -> bytes:
        with closing(TextStream(file, compression, "utf-8").frames()) as frames:
            return next(frames, b"")[:_HEAD_BYTES]

    return file.patiently(read)


def parts_of(file: File) -> Callable[[int, int], bytes]:
    """Return a function from a range to its bytes, which workers can call."""
    stream = _unpacked(file)
    if stream.compression:
        return partial(_part, stream, uuid.uuid4().hex)
    return partial(_part_within, file, file.size())


def _part_within(file: File, size: int | None, start: int, stop: int) -> bytes:
    """A header may claim any place, and a store need not answer for one past the end."""
    return b"" if size is not None and start >= size else file.part(start, stop)


def _part(stream: TextStream, key: str, start: int, stop: int) -> bytes:
    return stream.file.patiently(lambda: read_range(stream, key, start, stop))


def from_start(part: Callable[[int, int], bytes]) -> IO[bytes]:
    """Return a file of unknown length, from which to read headers."""
    return cast(IO[bytes], Ranges(part, 2**62))


def whole(file: File, kind: str) -> io.BytesIO:
    """Read all of a file, within the limit."""

    def read() -> io.BytesIO:
        held = io.BytesIO()
        with closing(_unpacked(file).frames()) as frames:
            for frame in frames:
                require_small(file, kind, held.tell() + held.write(frame))
        held.seek(0)
        return held

    require_small(file, kind, file.size() or 0)
    return file.patiently(read)


def require_small(file: File, kind: str, size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"{file.name} is {kind}, which can only be read whole, and is over the limit of "
            f"{MAX_WHOLE_BYTES >> 20} MiB: convert it to Parquet, or split it."
        )


def cut_short(name: str) -> InputError:
    return InputError(f"{name} is cut short: it is smaller than its header says.")


def library(module: str, file: File, kind: str) -> Any:
    return optional_import(module, f"{file.name} is {kind}, which")


@contextmanager
def understood(file: File, kind: str) -> Iterator[None]:
    """Put into words whatever a format's library raises on a file that it cannot read."""
    try:
        yield
    except (InputError, StoreError, MemoryError, Warning):
        raise
    except Exception as error:
        if getattr(error, "errno", None) and (message := describe_fault(error, file.name)):
            raise StoreError(message) from None
        reason = " ".join(redact(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(f"{file.name} cannot be read as {kind}: {reason}.") from None
