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
                if not all(type(n) is int and n >= 0 for n in (header["NAXIS1"], header["NAXIS2"])):
                    raise InputError(f"{file.name} is damaged: NAXIS1 or NAXIS2 is no count.")
                read = partial(_read, file, part, header.tostring(), offset)
                fields = range(1, header["TFIELDS"] + 1)
                forms = {header.get(f"TTYPE{n}", ""): header[f"TFORM{n}"] for n in fields}
                table = ranged_table(
                    file.name, header["NAXIS2"], read, list(forms), header["NAXIS1"]
                )
                return table._replace(unwanted=frozenset(n for n in forms if _varies(forms[n])))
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


def _varies(form: Any) -> bool:
    return str(form).lstrip("01").startswith(("P", "Q"))


def _read(
    file: File, part: ReadPart, cards: str, offset: int, start: int, stop: int, names: Sequence[str]
) -> pa.RecordBatch:
    """Give astropy a table of just these rows, with their share of the heap if it is needed."""
    fits = library("astropy.io.fits", file, "FITS")
    with understood(file, "FITS"), warnings.catch_warnings():
        warnings.simplefilter("ignore", fits.verify.VerifyWarning)
        header = fits.Header.fromstring(cards)
        heap = offset + header.pop("THEAP", header["NAXIS1"] * header["NAXIS2"])
        data = row_bytes(file.name, part, offset, header["NAXIS1"], start, stop)
        header.update(NAXIS2=stop - start, PCOUNT=0)
        kind = fits.BinTableHDU if header["XTENSION"] == "BINTABLE" else fits.TableHDU

        def decode(data: bytes) -> Any:
            padded = header.tostring().encode() + data + bytes(-len(data) % _BLOCK)
            return kind.fromstring(padded, uint=True)

        table, columns = decode(data), {}
        if kind is fits.BinTableHDU and table.columns.dtype.itemsize != header["NAXIS1"]:
            raise InputError(f"{file.name} is damaged: NAXIS1 is not the width of its columns.")
        for name in names:
            if not _varies(form := table.columns[name].format):
                columns[name] = _column(table, name)
                continue
            rows = np.array(table.data.view(np.ndarray))
            counts, places = rows[name].T.astype(np.int64)
            low = places[counts > 0].min(initial=(places * (counts > 0)).max(initial=0))
            size = np.dtype(form.recformat.dtype).itemsize or 1  # text has no stated size
            high = (places + counts * size).max(initial=low, where=counts > 0)
            rows[name][:, 1], header["PCOUNT"] = (places - low) * (counts > 0), int(high - low)
            own = row_bytes(file.name, part, heap, 1, int(low), int(high))
            columns[name] = _lists(decode(rows.tobytes() + own).data[name], form.p_format == "A")
        return to_batch(columns)


def _lists(rows: Sequence[Any], is_text: bool) -> pa.Array:
    if is_text:
        return pa.array(
            ["".join(np.asarray(row).astype(str)).rstrip() for row in rows], pa.string()
        )
    values = to_batch({"": np.concatenate(list(rows)) if len(rows) else np.empty(0)})[0]
    return pa.LargeListArray.from_arrays(np.cumsum([0, *map(len, rows)]), values)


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
