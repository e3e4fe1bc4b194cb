"""What each of our parsers must do with any bytes: refuse them clearly, or give the right rows."""

import io
import json
import re
import shutil
import struct
import warnings
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from zarr.storage import MemoryStore

import dlsddr
from dlsddr.errors import InputError, StoreError
from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.loading import from_record
from dlsddr.io.stored.model import read_model, write_model

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE = pd.DataFrame(
    {"x": [0.5, -12.25, 3e3, 7.0], "y": [4.0, np.nan, 1.5, -2.0], "n": [7, 3, 9, 1]}
)
NUMBER = r"-?\d{1,9}(\.\d{1,9})?(e-?\d\d?)?"


@contextmanager
def may_refuse():
    with (
        suppress(InputError, StoreError),
        warnings.catch_warnings(action="ignore"),
        dask.config.set({"dlsddr.progress": False}, scheduler="sync"),
    ):
        yield


def read(data, folder, **options):
    (folder / "input").write_bytes(data)
    points = dlsddr.open_points(folder / "input", **options)
    values = points.values
    assert values.shape == points.shape
    return values, points["feature"].values.tolist()


def as_read(values):
    values = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isinf(values), np.nan, values)


def check_text(data, folder):
    with may_refuse():
        read(data, folder)
    # Where there is no dialect to guess, Python's own reading is the truth.
    rows = [line.split(",") for line in data.decode("latin-1").split("\n")]
    rows = [row for row in rows if len(row) == 3 and all(re.fullmatch(NUMBER, c) for c in row)]
    plain = "a,b,c\n" + "\n".join(map(",".join, rows))
    if rows:
        with may_refuse():
            assert_array_equal(read(plain.encode(), folder, columns=[*"abc"])[0], np.double(rows))


def text_seeds(folder):
    for separator, decimal in ",.", ";,", "\t.", " .", "|.":
        for options in {}, {"header": False}, {"quoting": 1}, {"index": True, "na_rep": "NA"}:
            options = {"index": False} | options
            yield (text := TABLE.to_csv(sep=separator, decimal=decimal, **options)).encode()
        yield from (f"# a note\n\n{text}".encode("utf-16"), text.replace("\n", "\r").encode())
    yield TABLE.to_string().encode()
    yield b'name,x,y\n"a, ""b""\nc","1,000.5",2D3\nd,-7,4\n'
    yield b"# .PCD v0.7\nFIELDS x y z\nPOINTS 2\nDATA ascii\n1 2 3\n4 5 6\n"
    yield b"v 1 2 3\nv 4 5 6.5\nf 1 2 1\n"


def check_npy(data, folder):
    with may_refuse():
        values, names = read(data := b"\x93NUMPY" + data[6:], folder)
        truth = np.load(io.BytesIO(data))
        if truth.dtype.names is None:
            assert_array_equal(values.ravel(), as_read(truth).ravel())
        elif truth.ndim == 1:
            for name in {*names} & {*truth.dtype.names}:
                assert_array_equal(values[:, names.index(name)], as_read(truth[name]))


def npy_seeds(folder):
    values, nested = TABLE.values, np.ones(3, [("é", "<f4"), ("b", ">i2", (2,)), ("c", "S3")])
    arrays = values, values.T.astype(">f4"), values[:, 0], values.reshape(2, 2, 3), values > 0
    for array in *arrays, TABLE.to_records(index=False), nested:
        for version in (1, 0), (2, 0), (3, 0):
            np.lib.format.write_array(stream := io.BytesIO(), array, version)
            yield stream.getvalue()


def check_fits(data, folder):
    from astropy.io import fits

    # The fuzzer gets the cards and the rows without their padding, which it would only wander in.
    cards, _, rows = data.partition(b"\nEND\n")
    header = b"".join(card[:80].ljust(80) for card in [*cards.split(b"\n"), b"END"])
    data = fits.PrimaryHDU().header.tostring().encode() + header + b" " * (-len(header) % 2880)
    data += rows + bytes(-len(rows) % 2880)
    with may_refuse():
        (values, names), truths = read(data, folder), {}
        with suppress(Exception):  # astropy may fail at a column that we never ask for
            table = fits.HDUList.fromstring(data, uint=True)[1].data
            truths = {name: as_read(table[name]) for name in {*names} & {*table.names}}
        for name, truth in truths.items():
            own = values[:, names.index(name)]
            assert len(own) == len(truth)
            assert_allclose(own[~np.isnan(own)], truth.ravel()[~np.isnan(own)])


def fits_seeds(folder):
    from astropy.io import fits

    x, y = fits.Column("x", "D", array=TABLE.x), fits.Column("y", "E", array=TABLE.y)
    others = [
        fits.Column("n", "J", null=3, array=TABLE.n),
        fits.Column("u", "I", bzero=32768, array=TABLE.n.values.astype("u2")),
        fits.Column("v", "2E", array=np.ones((4, 2))),
        fits.Column("s", "3A", array=[*"abcd"]),
        fits.Column("p", "PJ()", array=[[1], [2, 3], [], [4]]),
    ]
    tables = [fits.BinTableHDU.from_columns([x, y, other]) for other in others]
    tables += [fits.TableHDU.from_columns([x, fits.Column("n", "I4", array=TABLE.n)])]
    for table in tables:
        table.writeto(stream := io.BytesIO())
        header, rows = stream.getvalue()[2880:5760], stream.getvalue()[5760:].rstrip(b"\0 ")
        cards = (header[at : at + 80].rstrip() for at in range(0, 2880, 80))
        yield b"\n".join(filter(None, cards)) + b"\n" + rows


@cache
def stored_models(folder):
    """Return the record and some points of each frozen model, of every format."""
    found = []
    for archive in sorted(FIXTURES.glob("format-*-kinds.zip")):
        shutil.unpack_archive(archive, own := folder / archive.stem)
        for path in sorted(own.glob("*.npz")):
            found.append((read_model(path.with_suffix("")), np.load(path)["points"][:4]))
    return found


CHANGE = struct.Struct("<BBHB")
ODD_NUMBERS = 0, 1, -1, 2, 3, 255, 2**31, -(2**40), 1e-300, 1e300, 0.5, np.nan, np.inf, -np.inf
ODD_VALUES = None, True, -1, 0, 2, 1e99, "", "sphere", "paper", "cosine", [], [1, 2], {}, [[None]]


def changed_array(values, kind, place, number):
    odd = ODD_NUMBERS[number % len(ODD_NUMBERS)]
    axis, values = number % max(values.ndim, 1), values.copy()
    with np.errstate(all="ignore"):
        if kind == 0 and values.size:
            values.flat[place % values.size] = np.array(odd).astype(values.dtype)
        elif kind == 1:
            values[...] = np.array(odd).astype(values.dtype)
        elif kind == 2:
            return values.astype(["?", "i1", "u4", "i8", "u8", "f2", "f4", "f8"][number % 8])
    if kind == 3 and values.ndim:
        return values.take(range(place % (values.shape[axis] + 1)), axis)
    return values.T if kind == 4 else values[None] if kind == 5 else values


def check_model(data, folder):
    """Forge a model, as its digest stops only damage. Other bytes are taken as a header."""
    if data.startswith(b"{"):
        write_model(MemoryStore(objects := {}), {}, {"a": np.ones((2, 3)), "b": np.arange(3)})
        objects["zarr.json"] = objects["zarr.json"].from_bytes(data)
        with may_refuse():
            assert_array_equal(read_model(MemoryStore(objects))[1]["a"], np.ones((2, 3)))
        return
    models = stored_models(folder)
    (attrs, arrays), points = models[data[0] % len(models) if data else 0]
    attrs, arrays, changes = json.loads(json.dumps(attrs)), dict(arrays), data[1:26]
    for which, kind, place, number in CHANGE.iter_unpack(changes[: len(changes) // 5 * 5]):
        name, kind = sorted(arrays)[which % len(arrays)], kind % 8
        if kind == 6:
            del arrays[name]
        elif kind == 7:
            own = attrs["params"] if place % 2 and isinstance(attrs["params"], dict) else attrs
            odd = json.loads(json.dumps(ODD_VALUES[number % len(ODD_VALUES)]))
            own[sorted(own or [""])[which % len(own or [""])]] = odd
        else:
            arrays[name] = changed_array(arrays[name], kind, place, number)
    with may_refuse():
        model = from_record(attrs, arrays)
        if isinstance(model, dlsddr.LSDDR):
            assert len(model.predict(points)) == len(points)
        else:
            assert len(Fitted(model).mapper(np.asarray(points, float))["status"]) == len(points)
            assert Fitted(model).summary.sizes.get("feature") in (None, points.shape[1])


def model_seeds(folder):
    write_model(MemoryStore(objects := {}), {}, {"a": np.ones((2, 3)), "b": np.arange(3)})
    yield json.dumps(json.loads(objects["zarr.json"].to_bytes())).encode()
    for number in range(len(stored_models(folder))):
        yield bytes([number]) + CHANGE.pack(number, 0, 0, number)


TARGETS = {
    "text": (check_text, text_seeds),
    "npy": (check_npy, npy_seeds),
    "fits": (check_fits, fits_seeds),
    "model": (check_model, model_seeds),
}
