"""Text of many pieces and blocks, which are made tiny here."""

import bz2
import functools
import gzip
import http.server
import io
import lzma
import threading
import tracemalloc
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dlsddr.errors import InputError
from dlsddr.io.readers.points import open_points
from dlsddr.io.readers.text import pieces, sample, stream
from dlsddr.io.table import blocks

VALUES = np.arange(4000).reshape(-1, 2) / 4
TEXT = ("x,y\n" + "".join(f"{x},{y}\n" for x, y in VALUES)).encode()


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 500)
    monkeypatch.setattr(pieces, "FOOTER_BYTES", 200)
    monkeypatch.setattr(stream, "FRAME_BYTES", 701)
    monkeypatch.setattr(sample, "SAMPLE_LINES", 50)


@pytest.fixture
def write(tmp_path):
    def write(content, name="table"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def zipped(data, names=("table.csv",)):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "gzip members": lambda data: gzip.compress(data[:999]) + gzip.compress(data[999:]),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zip": zipped,
    "utf-16": lambda data: data.decode().encode("utf-16"),
}


@pytest.mark.long
@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.usefixtures("far_workers")
def test_blocks_can_be_read_in_any_order(write, packer):
    values = open_points(write(PACKERS[packer](TEXT))).data
    assert values.numblocks[0] > 5
    last = values.blocks[-1].compute()
    assert_array_equal(last, VALUES[-len(last) :])
    assert_array_equal(values.compute(), VALUES)


@pytest.mark.usefixtures("far_workers")
def test_a_process_unpacks_once_however_many_blocks_and_passes(write, monkeypatch):
    points = open_points(write(gzip.compress(TEXT + b"1,2\n")))
    passes = []
    frames = stream.TextStream.frames
    monkeypatch.setattr(stream.TextStream, "frames", lambda self: passes.append(1) or frames(self))
    points.compute()
    points[::-1].compute()
    assert len(passes) == 1


def test_opening_holds_little_of_the_file(write, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 50_000)
    monkeypatch.setattr(stream, "FRAME_BYTES", 20_000)
    text = b"x,y\n" + b"1234.5678901,2345.6789012\n" * 300_000
    path = write(gzip.compress(text, 1))
    open_points(write(TEXT, "warm-up"))
    tracemalloc.start()
    points = open_points(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(points) == 300_000
    assert peak < len(text) / 3


def test_workers_read_compressed_text(write, client):
    assert_array_equal(open_points(write(gzip.compress(TEXT))).values, VALUES)


@pytest.mark.parametrize("packer", ["gzip", "bz2", "xz", "zstd", "zip"])
def test_a_file_cut_short_is_refused(write, packer):
    with pytest.raises(InputError, match="damaged or cut short"):
        open_points(write(PACKERS[packer](TEXT)[:-40]))


@pytest.mark.parametrize("packer", ["plain", "gzip", "zstd"])
def test_a_web_server_need_not_send_ranges(write, tmp_path, packer):
    write(PACKERS[packer](TEXT + f"# {tmp_path.name}".encode()))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            points = open_points(f"http://127.0.0.1:{server.server_port}/table?signature=a")
            assert_array_equal(points, VALUES)
        finally:
            server.shutdown()


def test_archives_that_are_no_table_are_refused(write):
    with pytest.raises(InputError, match="save the table as CSV"):
        open_points(write(zipped(TEXT, ["[Content_Types].xml", "xl/sheet1.xml"])))
    with pytest.raises(InputError, match="archive of 'a', 'b'"):
        open_points(write(zipped(TEXT, ["a", "b"])))


@pytest.mark.parametrize("late", ["2.5", "2,5"])
def test_whole_numbers_turn_to_decimals_late(write, late):
    points = open_points(write("x;y\n" + "1;2\n" * 900 + f"1;{late}\n"))
    assert points.values[-2:].tolist() == [[1, 2], [1, 2.5]]


def test_columns_that_begin_empty_are_judged_by_the_whole_file(write):
    points = open_points(write("x,late,note,never\n" + "1,,,\n" * 900 + "2,3,hello,\n"))
    assert points.feature.values.tolist() == ["x", "late"]
    assert_array_equal(points.values[-2:], [[1, np.nan], [2, 3]])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_late_text_is_found_on_opening_with_its_line(write, newline):
    content = "# note\nx,y\n" + "1,2\n\n" * 450 + "1,oops\n" + "1,2\n" * 200
    with pytest.raises(InputError, match="'oops' on line 903 "):
        open_points(write(content.replace("\n", newline)))


def test_long_runs_of_empty_rows_count_only_inside_the_table(write):
    points = open_points(write("x,y\n1,2\n" + ",\n" * 900 + "3,4\n" + ",\n" * 900))
    assert len(points) == 902
    assert points.values[-1].tolist() == [3, 4]


def test_a_changed_file_gets_another_name_and_spoils_the_old_read(write):
    before = open_points(path := write(TEXT))
    assert open_points(path).data.name == before.data.name
    assert open_points(path, missing=0).data.name != before.data.name
    write(TEXT.replace(b"999.5", b"111.5"))
    assert open_points(path).data.name != before.data.name
    with pytest.raises(InputError, match="has changed"):
        before.compute()


def test_several_files_are_joined_in_natural_order(write, tmp_path):
    write("x,y\n1,2\n", "part-2.csv")
    write("x;y\n3,5;4\n", "part-10.csv")
    assert open_points(tmp_path / "part-*.csv").values.tolist() == [[1, 2], [3.5, 4]]
    write("y,x\n6,5\n", "part-11.csv")
    with pytest.raises(InputError, match="all the files have"):
        open_points(tmp_path)
    assert open_points(tmp_path, columns="x").values.tolist() == [[1], [3.5], [5]]


@st.composite
def tables_in_dialects(draw):
    """Return a table, its names, its bytes, and the options that settle any doubt about them."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, width = pick(3, 8, 120), draw(st.integers(2, 5))
    style = pick("{!r}", "{:.2f}", "{:.3f}", "{:.4e}", "{:.0f}")
    separator, decimal = pick(",", ";", "\t", "|", " "), pick(".", ",")
    spaced = separator == " "
    quote_all, header = pick(False, True), pick(True, False)
    scaled = rng.normal(size=(rows, width)) * pick(1, 100, 1e5)
    cells = [[style.format(float(value)) for value in row] for row in scaled]
    values = np.array(cells, dtype=float)
    cells = [[cell.replace(".", decimal) for cell in row] for row in cells]
    if pick(False, True):
        row, column = rng.integers(1, rows), rng.integers(width)
        values[row, column] = np.nan
        cells[row][column] = pick("NaN", "n/a", "-inf", "#N/A", "NA" if spaced else "")
    names = ["Höhe", "y", "z2", "w", "v"][:width]
    top = list(names)
    if header and pick(False, True):
        place = draw(st.integers(0, width))
        top.insert(place, "note")
        for row in cells:
            row.insert(place, rng.choice(["é", "a b", "p, q; r", 'say "hi"', "two\nlines"]))
    if header and pick(False, True):
        top.insert(0, "index")
        for i, row in enumerate(cells):
            row.insert(0, str(i))

    def line(row):
        return gap.join(
            '"' + cell.replace('"', '""') + '"'
            if quote_all or any(mark in cell for mark in (separator, '"', "\n"))
            else cell
            for cell in row
        )

    gap, end = separator + pick("", " "), "" if spaced else pick("", separator)
    lines = pick([], ["# Made in 2024; see a, b, c", "#"], ["Results of the long second run", ""])
    lines = lines + [line(row) + end for row in [top] * header + cells]
    lines += pick([], ["", ""], ["", "Source: our own survey of the year"], ["# 3 rows"])
    newline = pick("\n", "\r\n", "\r")
    text = newline.join(lines) + pick(newline, "")
    data = text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    options = {"separator": separator, "decimal": decimal, "header": header}
    return values, names if header else None, pick(bytes, gzip.compress)(data), options


@pytest.mark.long
@settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(case=tables_in_dialects())
def test_tables_survive_random_dialects(write, case):
    values, names, data, options = case
    path = write(data)
    try:
        points = open_points(path)
    except InputError as error:
        assert " could " in str(error)  # A stated doubt is the only refusal allowed.
        points = open_points(path, **options)
    assert_array_equal(points.compute(scheduler="sync").values, values)
    if names:
        assert points.feature.values.tolist() == names
