"""Delimited text in the forms in which people save it."""

import logging

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from dlsddr.errors import InputError
from dlsddr.io.readers.points import open_points

XY = [[1.5, -2.25], [3.0, 4.5], [5.75, 6.0]]
ROWS = "1.5,-2.25\n3,4.5\n5.75,6\n"


def form(separator, decimal="."):
    return ROWS.translate({ord(","): separator, ord("."): decimal})


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        points = open_points(path, **options)
        return points.feature.values.tolist(), points.compute(scheduler="sync").values

    return read


NAMED = {
    "plain": "x,y\n" + ROWS,
    "no final newline": "x,y\n" + ROWS.strip(),
    "old Mac": ("x,y\n" + ROWS).replace("\n", "\r"),
    "doubled returns": ("x,y\n" + ROWS).replace("\n", "\r\r\n"),
    "DOS end of file": "x,y\n" + ROWS + "\x1a",
    "padded": "x , y\n" + form(" , "),
    "quoted and padded": '"x", "y"\n"1.5", "-2.25"\n"3", "4.5"\n"5.75", "6"\n',
    "continental": "x;y\n" + form(";", ","),
    "decimal commas and spaces": "x y\n" + form(" ", ","),
    "quoted decimal commas": 'x,y\n"1,5","-2,25"\n3,"4,5"\n"5,75",6\n',
    "aligned": "   x      y\n" + form("   ").replace("\n", " \n  "),
    "declared": "sep=^\nx^y\n" + form("^"),
    "markdown": "| x | y |\n|---|---|\n" + "".join(f"| {x} | {y} |\n" for x, y in XY),
    "title": "Survey of 2024, second run\n\nx,y\n" + ROWS,
    "title in prose": "Survey, second run\nx,y\n" + ROWS,
    "padded title": "Survey,\n,\nx,y\n" + ROWS,
    "metadata": "Year,2024\nSite,north\n\nx,y\n" + ROWS,
    "names in a comment": "# A survey\n#  x  y \n" + form("  "),
    "units in a comment": "# x y\n# [m] [m]\n" + form(" "),
    "units": "x,y\nkm,m/s\n" + ROWS,
    "dashes for units": "x,y\n-,-\n" + ROWS,
    "comments and blank lines": "x,y\n\n1.5,-2.25\n#9,9\n3,4.5\n  \n# a, b\n5.75,6\n\n",
    "empty rows and columns": "x;;y;;\n" + form(";;", ",").replace("\n", ";;\n") + ";;;;\n" * 9,
    "trailing separator": "x,y\n" + ROWS.replace("\n", ",\n"),
    "footer": "x,y\n" + ROWS + "\nSource: the survey, 2024\n(3 rows)\n",
    "total": "site,x,y\na,1.5,-2.25\nb,3,4.5\nc,5.75,6\nTotal,10.25,8.25\n",
    "pandas index": ",x,y\n0,1.5,-2.25\n1,3,4.5\n7,5.75,6\n",
    "named index": "ID,x,y\n11,1.5,-2.25\n12,3,4.5\n17,5.75,6\n",
    "R row names": '"x" "y"\n"1" 1.5 -2.25\n"2" 3 4.5\n"3" 5.75 6\n',
    "quoted commas": 'x,place,y\n1.5,"4km N of A, B",-2.25\n3,"say ""5""",4.5\n5.75,5" disk,6\n',
    "quoted line breaks": 'a,x,y,b\n"p\nq",1.5,-2.25,\nr,3,4.5,"s\n\n# t"\nu,5.75,6,"v\nw"\n',
    "colours": "colour,x,y\n#ff0000,1.5,-2.25\n#00ff00,3,4.5\n#0000ff,5.75,6\n",
    "doubled tabs": "x\ty\n1.5\t-2.25\n3\t\t4.5\n5.75\t6\n",
    "other spellings": "x,y\n+1.5,\u22122.25\n0.3D+01,45e-1\n5.75\u00a0,6.\n",
    "a catalogue": "####\n# Listing #\n####\n#day kind x y\n"
    + "".join(f"2020/01/01 eq  {x} {y}\n" for x, y in XY)
    + "\n### Number of rows returned:3 \n",
}


@pytest.mark.parametrize("name", NAMED)
def test_forms_of_one_table(read, name):
    names, values = read(NAMED[name])
    assert names == ["x", "y"]
    assert_array_equal(values, XY)


@pytest.mark.parametrize(
    "content", [ROWS, form("\t"), form(";", ","), form(" ", ","), "A title\n" + form(", ")]
)
def test_no_header(read, content):
    names, values = read(content)
    assert names == ["0", "1"]
    assert_array_equal(values, XY)
    assert_array_equal(read(content, columns=["1", 0])[1], np.fliplr(XY))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_are_detected(read, encoding):
    names, values = read(("Höhe,T °C\n" + ROWS).encode(encoding))
    assert names == ["Höhe", "T °C"]
    assert_array_equal(values, XY)


def test_other_encodings_can_be_named(read):
    assert read(("表,ソ\n" + ROWS).encode("shift_jis"), encoding="shift_jis")[0] == ["表", "ソ"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"x\n(m)","y\n(m)"\n' + ROWS, ["x (m)", "y (m)"]),
        ("east km    north km\n" + form("    "), ["east km", "north km"]),
        ("x,x\n" + ROWS, ["x", "x.1"]),
        (",0,1\n0,1.5,-2.25\n1,3,4.5\n2,5.75,6\n", ["0", "1"]),
    ],
)
def test_awkward_names(read, content, expected):
    names, values = read(content)
    assert names == expected
    assert_array_equal(values, XY)


def test_missing_values_keep_their_rows(read):
    content = "x,y\nNA,1\n#N/A,inf\n,\n-200.0,ND\n1e999,2\n7,8\n"
    expected = [[nan, 1], [nan, nan], [nan, nan], [nan, nan], [nan, 2], [7, 8]]
    assert_array_equal(read(content, missing=["-200", "ND"])[1], expected)


def test_an_empty_cell_between_tabs_is_missing(read):
    assert_array_equal(read("1\t\t3\n4\t5\t6\n\t8\t9\n")[1], [[1, nan, 3], [4, 5, 6], [nan, 8, 9]])


def test_a_quoted_first_column_is_not_taken_for_row_names(read):
    content = '# Made today; by us\n"7";"2";"3"\n"4";"5";"6"\n'
    assert_array_equal(read(content)[1], [[7, 2, 3], [4, 5, 6]])


def test_one_column(read):
    assert_array_equal(read('x\n1,5\n""\n2,25\n3\n')[1], [[1.5], [nan], [2.25], [3]])


@pytest.mark.parametrize("cells", ['"1,234.5",2', "1.234,5;2", "1 234,5;2", "1'234.5;2"])
def test_thousands(read, cells):
    header = "x;y" if ";" in cells else "x,y"
    assert_array_equal(read(f"{header}\n{cells}\n{cells}\n")[1], [[1234.5, 2]] * 2)


@pytest.mark.parametrize(
    ("content", "option", "value", "first_row"),
    [
        ("x;y\n1,234;5\n7,500;8\n", "decimal", ",", [1.234, 5]),
        ("x;y\n1,234;5\n7,500;8\n", "decimal", ".", [1234, 5]),
        ("x;y\n1.234;5\n7.500;8\n", "decimal", ",", [1234, 5]),
        ('x,y\n0.5,"1,234"\n1.5,8\n', "decimal", ".", [0.5, 1234]),
        ("1,05\n2,5\n", "decimal", ",", [1.05]),
        ("a 1,5 b 2,5\na 3,5 b 4,5\n", "separator", "whitespace", [1.5, 2.5]),
        ("x,2020\n" + ROWS, "header", True, XY[0]),
        ("400,500\n1.5,2.5\n3.5,4.5\n", "header", True, [1.5, 2.5]),
        ("400,500\n1.5,2.5\n3.5,4.5\n", "header", False, [400, 500]),
        ("name,2019,2020\na,15,17\nb,3,4\n", "header", True, [15, 17]),
        ("3\n" + ROWS, "skip_rows", 1, XY[0]),
        ("north,south\nx,y\n" + ROWS, "skip_rows", 1, XY[0]),
        ("x:y\n" + form(":"), "separator", ":", XY[0]),
        ("x,y\n1,ND\n2,ND\n3,ND\n4,ND\n5,1\n6,2\n7,3\n", "missing", "ND", [1, nan]),
        ("x,y\n1,5%\n2,7%\n", "columns", ["x"], [1]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, content, option, value, first_row):
    with pytest.raises(InputError, match=f"`{option}[`=]"):
        read(content)
    assert_array_equal(read(content, **{option: value})[1][0], first_row)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("x,y\n", {}, "only a header"),
        ("x,y\n" + ROWS, {"columns": ["z"]}, "no column 'z'.*'x', 'y'"),
        ("x,x\n" + ROWS, {"columns": ["x"]}, "Several columns"),
        ("x,y\n" + ROWS, {"columns": ["x", "X"]}, "twice"),
        ("s,x\na,1\nb,2\n", {"columns": ["s", "x"]}, "'s' holds the text 'a' on line 2"),
        ("x,y\n" + ROWS + "7,8O\n", {}, "'y' holds the text '8O' on line 5"),
        ("x,y\n7,8O\n" + ROWS, {}, "'8O' on line 2"),
        ("x,y\n" + ROWS, {"header": False}, "'x' on line 1"),
        ("x,y\n" + ROWS + "7\n", {}, "Line 5 .* 1 cells where the table has 2"),
        ("x,y\n7,8,9\n" + ROWS, {}, "Line 2 .* 3 cells"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", {}, "2 cells where the rows below it have 4"),
        ("New York 1 2\nRome 3 4\nOslo 5 6\n", {}, "Line 1 "),
        ("Rome 3 4\nOslo 5 6\nNew York 1 2\n", {}, "Line 3 "),
        ('x,y,note\n1,2,"\n3,4,"\n5,6,a\n', {}, "quote on line 2"),
        ("x,y\n(1.5),2\n(2.5),3\n", {}, "plain number"),
        ("x;y\n1,5;2,5\n3,5;4.5\n", {}, "'4.5' on line 3"),
        ("x,y\n1.5 km,2\n2.5 km,3\n", {}, "plain number"),
        ("x,y,z\n1,2\n3,4\n", {}, "3 cells where the rows below it have 2"),
        ("s,x,y\na,1,2\nb,3,4\nc,n.d.,n.d.\n", {}, "'n.d.' on line 4"),
        ("[\n[1,2,3],\n[4,5,6]\n]", {}, "JSON"),
        (bytes(range(256)) * 9, {}, "binary data"),
        ("1," * 600_000, {}, "limit of 1 MiB"),
        (ROWS * 2000 + "1," * 600_000, {}, "limit of 1 MiB"),
        ("1," * 10_000 + "1\n", {}, "limit of 10,000"),
        (ROWS, {"separator": "ab"}, "`separator` must be"),
        (ROWS, {"decimal": ";"}, "`decimal` must be"),
        (ROWS, {"encoding": "utf-99"}, "no known encoding"),
        (ROWS, {"skip_rows": -1}, "`skip_rows` must be"),
        (ROWS, {"variable": "v"}, "`variable` applies only"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_the_log_says_what_was_used_and_left_out(read, caplog):
    with caplog.at_level(logging.INFO, "dlsddr"):
        read(NAMED["total"])
    assert "columns 'x', 'y'" in caplog.text
    assert "columns 'site'" in caplog.text
    assert "from line 5: 'Total" in caplog.text
