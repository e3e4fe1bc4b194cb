"""Dates and durations as people save them are read right, or refused."""

import datetime as dt

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dlsddr import InputError, open_points
from dlsddr.io.table.times import as_seconds, from_seconds

MOMENTS = st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1))
FORMS = [
    *("%Y-%m-%d %H:%M:%S", "%Y/%m/%dT%H:%M:%S.%f", "%Y%m%dT%H%M%S", "%Y-%b-%d %H:%M:%S"),
    *("%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y, %H:%M:%S", "%d-%m-%Y %H:%M:%S"),
    *("%d %b %Y %H:%M:%S", "%A, %B %d, %Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S"),
]


def read(cells, tmp_path, **options):
    (path := tmp_path / "in.csv").write_text("x;t\n" + "".join(f"1,5;{cell}\n" for cell in cells))
    points = open_points(path, columns=["x", "t"], **options)
    return points.values[:, 1], points.attrs["times"]["t"]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(MOMENTS, max_size=4), st.sampled_from(FORMS), st.none() | st.integers(-48, 52))
def test_every_form_agrees_with_python(moments, form, quarters):
    zone = dt.timezone(dt.timedelta(minutes=15 * (quarters or 0)))
    moments = [m.replace(tzinfo=zone, microsecond=0) for m in (*moments, dt.datetime(2020, 2, 29))]
    cells = pa.array([m.strftime(form + "%z" * (quarters is not None)) for m in moments])
    found = as_seconds("t", cells, "date" if quarters is None else "date:UTC")
    assert found.tolist() == [m.timestamp() for m in moments]


@pytest.mark.parametrize(
    ("cells", "seconds", "kind"),
    [
        (
            ["1970-01-02", "", "NA", "1/13/1970 12:00 AM"],
            [86400, np.nan, np.nan, 12 * 86400],
            "date",
        ),
        (["1970-01-01T02:00+02:00", "1970-01-01 00:00:01,5Z"], [0, 1.5], "date:UTC"),
        (
            ["36:00:00", "-0:00:30", "-1 days +23:00:00", "P1DT1.5S"],
            [129600, -30, -3600, 86401.5],
            "duration",
        ),
    ],
)
@pytest.mark.parametrize("is_kept", [True, False])
def test_text(cells, seconds, kind, is_kept, tmp_path, request):
    None if is_kept else request.getfixturevalue("far_workers")
    found = read(cells, tmp_path)
    assert_array_equal(found[0], seconds)
    assert found[1] == kind


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["01/02/2024", "03/02/2024"], "'01/02/2024' could have the day or the month first"),
        (["13/02/2024", "02/13/2024"], "the day first in '13/02/2024', and the month"),
        (["2024-01-01 10:00", "2024-01-01 10:00Z"], "with and without a zone"),
        (["2024-01-01", "10:00:00"], "mixes times"),
        (["2024-01-01", "45292"], "'2024-01-01' on line 2"),
        (["2024-01-01", "2023-02-29"], "'2023-02-29' on line 3"),
        *(([cell] * 2, "year of four digits") for cell in ("13/02/24", "1-Apr-22", "12:30")),
        *(([f"2024-01-01 10:00 {zone}"] * 2, "write a date as in") for zone in ("EST", "GMT+2")),
    ],
)
def test_refusals(cells, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(cells, tmp_path)


def test_one_file_tells_the_order_for_all(tmp_path):
    for name, cell in {"a": "02/01/1970", "b": "01/13/1970"}.items():
        (tmp_path / f"{name}.csv").write_text(f"x,t\n1,{cell}\n2,{cell}\n")
    assert (open_points(tmp_path, columns=["t"]).values[::2, 0] / 86400).tolist() == [31, 12]
    assert open_points(tmp_path).feature.values.tolist() == ["x"]


@pytest.mark.parametrize(
    "source", ["frame", "dask", "parquet", "csv", "text frame", "text parquet"]
)
def test_typed_columns_keep_their_moments_and_their_zone(source, tmp_path):
    moments = pd.to_datetime(["2022-03-27 00:30:00.25", None, "2022-03-27 01:30:00.00"], utc=True)
    frame = pd.DataFrame({"t": moments.tz_convert("Europe/Zurich"), "x": np.float32(1)})
    frame["span"], frame["day"] = moments - moments[2], [dt.date(1969, 12, 31)] * 3
    given = frame.astype({"t": "string", "span": "string"}) if "text" in source else frame
    if source.endswith(("parquet", "csv")):
        getattr(given, f"to_{source.split()[-1]}")(given := tmp_path / "in", index=False)
    points = open_points(dd.from_pandas(given, 2) if source == "dask" else given, columns=[*frame])
    assert_allclose(points.values[:, 2:], [[-3599.75, -86400], [np.nan, -86400], [0, -86400]])
    back = from_seconds(points.values[:, 0], points.attrs["times"]["t"])
    assert back[0] == moments[0] and pd.isna(back[1])
    assert str(back.tz) == ("UTC" if source == "csv" or "text" in source else "Europe/Zurich")
