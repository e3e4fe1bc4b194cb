"""Coordinate reference systems and geometries, from the input to the files that a GIS reads."""

import json

import geopandas
import laspy
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from geopandas.testing import assert_geodataframe_equal
from numpy.testing import assert_array_equal
from results import ring

import dlsddr
from dlsddr.errors import DlsddrWarning, InputError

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


def ring_in(crs):
    x, y = (100 * ring() + [500_000.123456789, 4_000_000]).T
    return geopandas.GeoDataFrame(
        {"x": x, "y": y}, geometry=geopandas.points_from_xy(x, y), crs=crs
    )


@pytest.mark.parametrize("crs", [32617, None])
def test_a_geodataframe_keeps_its_geometry(crs, tmp_path):
    frame = ring_in(crs).rename_geometry("place")
    frame["outline"], frame.loc[3, "place"] = frame.buffer(1), None
    dlsddr.cluster(frame, tmp_path / "out.parquet")
    assert_geodataframe_equal(geopandas.read_parquet(tmp_path / "out.parquet")[[*frame]], frame)


def test_a_geodataframes_own_coordinates_are_features_as_in_any_frame():
    frame = ring_in(32617).rename(columns={"x": "east"}).assign(depth=1.5)
    assert dlsddr.open_points(frame).feature.values.tolist() == ["east", "y", "depth"]
    assert dlsddr.open_points(frame, columns="geometry").feature.values.tolist() == ["x", "y"]
    with pytest.warns(DlsddrWarning, match="not the columns 'east', 'depth'"):
        assert dlsddr.open_points(frame.drop(columns="y")).feature.values.tolist() == ["x", "y"]


def write_las(frame, path):
    header = laspy.LasHeader(point_format=6 if path.stem == "wkt" else 3)
    header.offsets = [500_000, 4_000_000, 0]
    header.add_crs(frame.crs)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y = frame["x"].values, frame["y"].values
    cloud.write(path)


@pytest.mark.long
@pytest.mark.parametrize("name", ["in.parquet", "wkt.las", "keys.las", "in.csv"])
def test_gdal_never_takes_metres_for_degrees(name, tmp_path):
    frame, path = ring_in(32617), tmp_path / name
    write = {
        ".parquet": lambda: frame[["geometry"]].to_parquet(path),
        ".csv": lambda: frame.to_csv(path),
    }
    write.get(path.suffix, lambda: write_las(frame, path))()
    result = dlsddr.ridge(path, tmp_path / "out", columns=["x", "y"], bandwidth=10)
    dlsddr.export(result, tmp_path / "out.geojson")
    found = geopandas.read_file(tmp_path / "out.geojson")
    assert found.crs.is_engineering if name == "in.csv" else found.crs.to_epsg() == 32617
    assert found.length.sum() == pytest.approx(628, rel=0.05)
