"""Jobs that find sheets and curves, and their files as other libraries read them."""

import sys

import clouds
import igraph
import meshio
import numpy as np
import pandas as pd
import pytest
import solids
import trimesh
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dlsddr
from dlsddr.cli import main
from dlsddr.errors import InputError
from dlsddr.io.stored.seams import whole_faces

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")
OFFSET = np.array([4e5, 5e6, 0])  # single precision would lose the shape
NAMES = ["degree", "<y>\x07"]


@pytest.fixture(scope="module")
def sphere(tmp_path_factory):
    X = solids.surface("sphere", 8000, np.random.default_rng(0))[0] + OFFSET
    X[5] = np.nan
    return X, dlsddr.ridge(X, tmp_path_factory.mktemp("sphere") / "out", ridge_dim=2)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """A free ring, and beside it a T."""
    rng = np.random.default_rng(0)
    parts = [clouds.segment([3, -1], [3, 1], 1500, rng), clouds.segment([3, 0], [5, 0], 1500, rng)]
    X = pd.DataFrame(
        clouds.noisy(np.vstack([clouds.ring(4000, rng), *parts]), 0.06, rng), columns=NAMES
    )
    return dlsddr.ridge(X, tmp_path_factory.mktemp("network") / "out")


@pytest.mark.long
def test_a_job_stores_each_rows_sheet_and_distance(sphere, tmp_path):
    X, result = sphere
    on, gaps = result["sheet_id"].values == 0, np.abs(np.linalg.norm(X - OFFSET, axis=1) - 1)
    assert on[gaps < 0.06].mean() > 0.99
    assert_array_equal(np.isnan(result["distance"]), ~on)
    assert np.quantile(np.abs(result["distance"].values - gaps)[on], 0.9) < 0.015
    assert_array_equal(result["sheet_size"], [on.sum()])
    dlsddr.export(result, tmp_path / "rows.csv")
    assert_array_equal(pd.read_csv(tmp_path / "rows.csv")["sheet_id"], result["sheet_id"])


@pytest.mark.long
def test_the_command_meshes_on_workers_as_on_threads(sphere, tmp_path, client, capsys):
    np.save(tmp_path / "in.npy", sphere[0])
    assert main(["ridge", str(tmp_path / "in.npy"), str(tmp_path / "out"), "--dim", "2"]) == 0
    assert "sheets    1, of area 12." in capsys.readouterr().out
    assert_allclose(dlsddr.open_result(tmp_path / "out")["vertices"], sphere[1]["vertices"], 1e-9)
    assert main(["export", str(tmp_path / "out"), str(tmp_path / "sphere.PLY")]) == 0
    mesh = trimesh.load(tmp_path / "sphere.PLY", process=False)
    assert_allclose(mesh.vertices, sphere[1]["vertices"], 1e-9)
    assert mesh.apply_translation(-OFFSET).volume == pytest.approx(4 / 3 * np.pi, rel=0.03)


def test_sheets_as_vtk(sphere, tmp_path):
    dlsddr.export(result := sphere[1], tmp_path / "sphere.vtk")
    mesh, data = meshio.read(tmp_path / "sphere.vtk"), (tmp_path / "sphere.vtk").read_bytes()
    assert_array_equal(mesh.cells_dict["triangle"], result["faces"])
    assert_allclose(mesh.cell_data["area"][0], result["area"].values[0])
    # As the format's specification has it: big-endian numbers follow the line.
    head, _, rest = data.partition(f"POINTS {result.sizes['vertex']} double\n".encode())
    assert head.startswith(b"# vtk DataFile Version 4.2")
    assert_array_equal(
        np.frombuffer(rest, ">f8", result["vertices"].size), result["vertices"].values.ravel()
    )


def test_curves_as_vtk(network, tmp_path):
    dlsddr.export(network, tmp_path / "curves.vtk")
    mesh = meshio.read(tmp_path / "curves.vtk")
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.cells_dict["line"]], axis=1), axis=2)[:, 0]
    assert_allclose(np.bincount(mesh.cell_data["filament"][0].ravel(), lengths), network["length"])


def test_the_network_as_graphml(network, tmp_path):
    dlsddr.export(network, tmp_path / "curves.graphml")
    graph = igraph.Graph.Read_GraphML(str(tmp_path / "curves.graphml"))
    assert sorted(graph.degree()) == sorted(graph.vs["dlsddr_degree"]) == [1, 1, 1, 2, 3]
    assert_allclose(sorted(graph.es["length"]), sorted(network["length"].values))
    (junction,) = graph.vs.select(_degree=3)
    assert_allclose([junction["degree"], junction["<y>\ufffd"]], [3, 0], atol=0.15)
    assert sum(text.count(",") + 1 for text in graph.es["geometry"]) == network.sizes["vertex"]


def test_graphml_declares_a_third_column_in_its_geometry(tmp_path, rng):
    X = clouds.noisy(np.c_[clouds.ring(1000, rng), np.zeros(1000)], 0.04, rng)
    dlsddr.export(dlsddr.ridge(X, tmp_path / "out"), tmp_path / "curves.graphml")
    (text,) = igraph.Graph.Read_GraphML(str(tmp_path / "curves.graphml")).es["geometry"]
    assert text.startswith("LINESTRING Z (")
    assert {len(vertex.split()) for vertex in text[14:-1].split(",")} == {3}


def test_what_a_file_cannot_hold_is_refused_and_nothing_is_lost(sphere, network, tmp_path, rng):
    nothing = dlsddr.ridge(rng.random((200, 3)), tmp_path / "nothing", ridge_dim=2)
    for result, name, options, cause in [
        (network, "a.ply", {}, "--dim 2"),
        (sphere[1], "a.graphml", {}, "--dim 1"),
        (sphere[1], "a.geojson", {}, "--dim 1"),
        (sphere[1], "a.vtk", {"table": "filaments"}, "no curves"),
        (sphere[1], "a.ply", {"join": sphere[0]}, "leave out join"),
        (nothing, "a.vtk", {}, "no sheet was found"),
    ]:
        (tmp_path / name).write_text("mine")
        with pytest.raises(InputError, match=cause):
            dlsddr.export(result, tmp_path / name, **options)
        assert (tmp_path / name).read_text() == "mine"


def test_a_missing_library_is_named(sphere, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(InputError, match=r"meshio.*'formats' extra"):
        dlsddr.export(sphere[1], tmp_path / "a.vtk")


def test_a_face_across_a_seam_gets_corners_on_one_side():
    arrays = {"vertices": (("vertex", "feature"), [[9.0, 0], [1, 0], [9, 1]])}
    tables = xr.Dataset(
        arrays | {"faces": (("face", "corner"), [[0, 1, 2]])}, attrs={"period": [10, 0]}
    )
    vertices, faces = whole_faces(tables)
    assert vertices[faces].tolist() == [[[9, 0], [11, 0], [9, 1]]]
