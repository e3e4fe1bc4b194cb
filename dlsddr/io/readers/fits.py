"""Read FITS tables in ranges of rows, which astropy decodes."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dlsddr.errors import InputError
from dlsddr.io.readers.content import from_start, library, parts_of, understood
from dlsddr.io.readers.records import ReadPart, row_bytes
from dlsddr.io.readers.request import Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.arrays import no_such_variable
from dlsddr.io.table.lazy import LazyTable, ranged_table, to_batch

_BLOCK = 2880


def open_table(file: File, request: Request) -> LazyTable:
    """Open the first table, or the extension that ``variable`` names or numbers."""
    fits, part, known = library("astropy.io.fits", file, "FITS"), parts_of(file), []
    with understood(file, "FITS"):
        for number, (header, offset) in enumerate(_headers(fits, part)):
            if header.get("XTENSION") not in ("BINTABLE", "TABLE") or header.get("ZIMAGE"):
                continue
            known.append(str(header.get("EXTNAME", number)))
            if (request.variable or known[-1]).lower() in (known[-1].lower(), str(number)):
                if header.get("ZTABLE"):
                    raise InputError(
                        f"{file.name} is a tile-compressed table: unpack it with funpack."
                    )
                read = partial(_read, file, part, header.tostring(), offset)
                schema = read(0, min(header["NAXIS2"], 1), None).schema
                return ranged_table(file.name, schema, header["NAXIS2"], read, header["NAXIS1"])
    if known:
        raise no_such_variable(str(request.variable), known)
    raise InputError(
        f"{file.name} is FITS with no table in it: for an image, pass its pixels as an array."
    )


def _headers(fits: Any, part: ReadPart) -> Iterator[tuple[Any, int]]:
    """Yield each header, and where its data begins."""
    stream, place = from_start(part), 0
    while part(place, place + 8) in (b"SIMPLE  ", b"XTENSION"):
        stream.seek(place)
        header = fits.Header.fromfile(stream)
        yield header, (start := stream.tell())
        place = start + header.data_size_padded


def _read(
    file: File,
    part: ReadPart,
    cards: str,
    offset: int,
    start: int,
    stop: int,
    names: Sequence[str] | None,
) -> pa.RecordBatch:
    """Give astropy a table of just these rows, without its arrays of varying length."""
    fits = library("astropy.io.fits", file, "FITS")
    with understood(file, "FITS"), warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        header = fits.Header.fromstring(cards)
        data = row_bytes(file.name, part, offset, header["NAXIS1"], start, stop)
        header.update(NAXIS2=stop - start, PCOUNT=0)
        header.remove("THEAP", ignore_missing=True)
        kind = fits.BinTableHDU if header["XTENSION"] == "BINTABLE" else fits.TableHDU
        table = kind.fromstring(
            header.tostring().encode() + data + bytes(-len(data) % _BLOCK), uint=True
        )
        fixed = (
            c.name for c in table.columns if not str(c.format).lstrip("01").startswith(("P", "Q"))
        )
        return to_batch(
            {name: _column(table, name) for name in (fixed if names is None else names)}
        )


def _column(table: Any, name: str) -> Any:
    values, null = table.data[name], table.columns[name].null
    if values.dtype.kind in "SU":
        return np.char.rstrip(np.asarray(values))
    if null in (None, ""):
        return values
    raw = table.data.view(np.ndarray)[name]
    is_null = (
        np.char.strip(raw) == str(null).strip().encode() if raw.dtype.kind == "S" else raw == null
    )
    return np.ma.array(values, mask=is_null)
