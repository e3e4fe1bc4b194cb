"""What GDAL reads back."""

import geopandas
import numpy as np
import pandas as pd
import profiles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from results import blobs, ring
from zarr.storage import MemoryStore

import dlsddr
from dlsddr.cli import main

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]


def as_points(rows, crs, **columns):
    return geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(*rows.T), crs=crs)


def layers(result, path):
    dlsddr.export(result, path)
    return {
        name: geopandas.read_file(path, layer=name) for name in geopandas.list_layers(path).name
    }


def test_clusters_of_a_geodataframe_have_modes_and_outlines(tmp_path):
    frame = as_points(100 * blobs() + [5e5, 4e6], 32617, mass=np.arange(1200.0))
    result = dlsddr.cluster(frame, MemoryStore())
    modes, outlines = layers(result, tmp_path / "map.gpkg").values()
    own = dlsddr.describe(result, frame, columns=[])
    for layer in modes, outlines:
        assert layer.crs.to_epsg() == 32617
        pd.testing.assert_frame_equal(pd.DataFrame(layer.drop(columns="geometry")), own)
    assert_array_equal(modes.get_coordinates(), result["mode"])
    assert outlines.geometry[result["label"].values].covers(frame.geometry, align=False).all()
    assert_array_equal(dlsddr.LSLDGC(random_state=0).fit(frame).labels_, result["label"])


def test_other_columns_of_a_geodataframe_have_its_system_only_if_they_are_its_axes():
    frame = as_points(blobs(), 2056, east=blobs()[:, 0], x=blobs()[:, 1])
    points = dlsddr.open_points(frame, columns="geometry")
    assert points.feature.values.tolist() == ["geometry.x", "geometry.y"]
    for columns, crs in (["east", "x"], "EPSG:2056"), (["x", "east"], None):
        assert dlsddr.cluster(frame, MemoryStore(), columns=columns).dlsddr.get("crs") == crs


def test_a_sheet_keeps_its_height(rng, tmp_path):
    frame = as_points(1000 * profiles.plane(30, 60, 1500, rng, background=0) + 2e6, 2056)
    sheets = layers(dlsddr.ridge(frame, MemoryStore(), ridge_dim=2), tmp_path / "a.gpkg")["sheets"]
    assert sheets.crs.to_epsg() == 2056 and sheets.has_z.all()
    assert_allclose(sheets[["strike", "dip"]], [[30, 60]], atol=2)


def test_the_sphere_is_in_degrees_and_cut_at_the_antimeridian(tmp_path):
    rows = 3 * ring() + [180, 20]
    (curves,) = layers(
        dlsddr.ridge(rows, MemoryStore(), geometry="sphere"), tmp_path / "a.gpkg"
    ).values()
    found = dlsddr.cluster(rows, MemoryStore(), geometry="sphere", n_clusters=1)
    for layer in curves, layers(found, tmp_path / "b.gpkg")["outlines"]:
        assert layer.crs.to_epsg() == 4326
        parts = layer.explode().bounds
        assert len(parts) > 1 and (parts["maxx"] - parts["minx"]).max() < 5
        assert_allclose(layer.total_bounds[[0, 2]], [-180, 180])


def test_names_and_text_stay_text_and_metres_are_no_degrees(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, text = 'a"); DROP TABLE modes; --', "=Zürich' <b>"
    frame = pd.DataFrame(1000 * blobs(), columns=[name, name.upper()]).assign(FID=text)
    frame.to_parquet("in.parquet")
    assert main(["cluster", "in.parquet", "out.zarr"]) == 0
    assert main(["describe", "out.zarr", "in.parquet", "map.gpkg", "--by", "FID"]) == 0
    modes = geopandas.read_file("map.gpkg", layer="modes")
    assert modes.crs is None and modes["FID"].tolist() == [text] * 3
    assert_allclose(modes[[f"mode_{name}", f"dlsddr_mode_{name.upper()}"]], modes.get_coordinates())
