"""A folder of GeoParquet files, whose metadata differ."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import dlsddr
from dlsddr.errors import InputError

POINTS = dlsddr.datasets.three_blobs(600, random_state=0)[0]


def epsg(code, name=""):
    return {"crs": {"name": name, "id": {"authority": "EPSG", "code": code}}}


def write_folder(folder, *systems):
    folder.mkdir()
    for number, (rows, crs) in enumerate(zip(POINTS.reshape(2, -1, 2), systems, strict=True)):
        box = [*rows.min(axis=0), *rows.max(axis=0)]
        own = {"encoding": "point", "geometry_types": ["Point"], "bbox": box} | crs
        geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": own}}
        columns = {"a": rows[:, 0], "b": rows[:, 1]}
        columns["geometry"] = pa.array([{"x": x, "y": y} for x, y in rows])
        table = pa.table(columns, metadata={"geo": json.dumps(geo)})
        pq.write_table(table, folder / f"{number}.parquet")
    return folder


def joined_geometry(folder, **options):
    dlsddr.cluster(folder, target := folder.parent / "labels.parquet", **options)
    return json.loads(pq.read_schema(target).metadata[b"geo"])["columns"]["geometry"]


@pytest.mark.parametrize("other", [epsg(32611), {}])
def test_geometries_in_two_systems_are_refused(other, tmp_path):
    with pytest.raises(InputError, match=r"0\.parquet and .*1\.parquet.*reproject"):
        dlsddr.open_points(write_folder(tmp_path / "in", epsg(32610), other))


@pytest.mark.parametrize(
    "systems", [(epsg(32610), epsg(32610, "UTM")), (epsg(4326), {}), (epsg(32610), {"crs": None})]
)
def test_one_system_may_be_spelt_in_several_ways_or_unknown(systems, tmp_path):
    assert_array_equal(dlsddr.open_points(write_folder(tmp_path / "in", *systems)), POINTS)


def test_a_joined_table_keeps_the_system_and_not_the_first_box(tmp_path):
    found = joined_geometry(write_folder(tmp_path / "in", epsg(32610), epsg(32610)))
    assert found == {"encoding": "point", "geometry_types": ["Point"]} | epsg(32610)


def test_other_columns_are_read_from_two_systems_and_their_table_declares_none(tmp_path):
    folder = write_folder(tmp_path / "in", epsg(32610), epsg(32611))
    assert joined_geometry(folder, columns=["a", "b"])["crs"] is None
