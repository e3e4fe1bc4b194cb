import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dlsddr
from dlsddr import write_geojson
from dlsddr.cli import main
from dlsddr.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")

NAMES = ['<b>"längd"</b>', "$y_1$"]


@pytest.fixture
def fork():
    """Three straight branches that meet at the origin."""
    tips = np.array([[3.0, 0], [-2, 0], [0, 1]])
    return xr.Dataset(
        {
            "vertices": (("vertex", "feature"), np.stack([0 * tips, tips], 1).reshape(6, 2)),
            "vertex_filament": ("vertex", np.repeat([0, 1, 2], 2)),
            "length": ("filament", [3.0, 2.0, 1.0]),
            "filament_size": ("filament", [30, 20, 10]),
            "closed": ("filament", [False] * 3),
            "nodes": (("node", "feature"), [*tips, [0, 0]]),
            "node_degree": ("node", [1, 1, 1, 3]),
        },
        {"feature": NAMES},
    )


def read(path):
    return json.loads(path.read_text("utf-8"), parse_constant=pytest.fail)


def test_filaments_are_lines_and_junctions_are_points(fork, tmp_path):
    write_geojson(fork, tmp_path / "fork.geojson")
    found = read(tmp_path / "fork.geojson")
    assert (found["type"], found["columns"]) == ("FeatureCollection", NAMES)
    assert [f["geometry"]["type"] for f in found["features"]] == ["LineString"] * 3 + ["Point"]
    assert found["features"][1] == {
        "type": "Feature",
        "geometry": {"type": "LineString", "coordinates": [[0, 0], [-2, 0]]},
        "properties": {"filament": 1, "length": 2, "size": 20, "closed": False},
    }
    assert found["features"][3]["geometry"]["coordinates"] == [0, 0]
    assert found["features"][3]["properties"] == {"node": 3, "degree": 3}


def test_a_missing_band_is_null(fork, tmp_path):
    write_geojson(fork.assign(band=("vertex", [0.5, np.nan, 1, 1, 1, 1])), tmp_path / "a.json")
    assert read(tmp_path / "a.json")["features"][0]["properties"]["band"] == [0.5, None]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("vertices"), "ridge_dim=1"),
        (lambda d: d["vertices"].values, "LSDRF.filaments"),
        (lambda d: d.isel(filament=[], vertex=[], node=[]), "no filament was found"),
        (lambda d: d.isel(feature=[0, 1, 0, 1]), "at most 3 coordinates"),
        (lambda d: d.isel(feature=[0]), "at least 2"),
        (lambda d: d.isel(filament=[2]), "taken out"),
        (lambda d: d.assign(vertices=d["vertices"] * np.nan), "missing coordinates"),
    ],
)
def test_what_cannot_be_exported_leaves_no_file(fork, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        write_geojson(change(fork), tmp_path / "a.geojson")
    assert list(tmp_path.iterdir()) == []


def test_the_command_and_the_estimator_export_the_same_ring(tmp_path):
    points = dlsddr.datasets.noisy_curve("circle", 2000, n_features=3, random_state=0)
    table, store = pd.DataFrame(points, columns=[*NAMES, "z"]), tmp_path / "ring.zarr"
    dlsddr.ridge(table, store)
    assert main(["export", str(store), str(tmp_path / "job.geojson")]) == 0
    write_geojson(dlsddr.load(store).filaments(table), tmp_path / "model.geojson")
    for name in ("job", "model"):
        (ring,) = read(tmp_path / f"{name}.geojson")["features"]
        line = np.array(ring["geometry"]["coordinates"])
        assert ring["properties"]["closed"] and (line[0] == line[-1]).all()
        assert ring["properties"]["size"] > 1900
        assert ring["properties"]["length"] == pytest.approx(2 * np.pi, rel=0.1)
        assert line.shape[1] == 3
