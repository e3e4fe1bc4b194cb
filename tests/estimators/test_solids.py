"""Close curves, flat tops and sheets, through the estimator."""

import clouds
import dask.array as da
import numpy as np
import pytest
import solids
import trimesh
import xarray as xr
import zarr
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import dlsddr
from dlsddr import LSDRF
from dlsddr.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")


def fit(X, ridge_dim=1, **settings):
    return LSDRF(ridge_dim=ridge_dim, random_state=0, **settings).fit(X)


def as_trimesh(sheets):
    return trimesh.Trimesh(sheets["vertices"].values, sheets["faces"].values, process=False)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sagging", "twisted", "arcs", "waves"])
def test_the_curves_of_a_bundle_stay_apart(name, rng):
    X, truth = solids.bundle(name, 700, rng, background=0.1)
    curves = fit(X).filaments(X)
    assert curves.sizes["filament"] == 3
    assert clouds.match_curves(curves, truth, 0.15)[2] > 0.97
    assert_allclose(curves["filament_size"], 700, rtol=0.15)


def test_a_point_far_from_a_thin_curve_still_lands_on_it(rng):
    landed = fit(clouds.noisy(clouds.ring(300, rng), 0.002, rng)).transform([[1.3, 0], [0, 0.7]])
    assert_allclose(np.linalg.norm(landed, axis=1), 1, atol=0.02)


@pytest.mark.long
def test_thin_curves_are_the_same_on_any_chunks_and_from_some_tiles(rng, monkeypatch):
    X, truth = solids.bundle("sagging", 1500, rng, noise=0.02)
    monkeypatch.setattr("dlsddr.estimators._preparation._SAMPLE_ROWS", 1000)
    monkeypatch.setattr("dlsddr.core.blur.widths._FEWEST_CELLS", 700)
    one, two = (fit(da.from_array(X, (rows, 3))).filaments(X) for rows in (700, 4500))
    xr.testing.assert_allclose(one, two)
    assert clouds.match_curves(one, truth, 0.15)[2] > 0.95


@pytest.mark.long
def test_the_band_of_a_thin_curve_is_within_its_noise(rng):
    X = solids.bundle("sagging", 700, rng)[0]
    assert 0.003 < fit(X, n_bootstrap=5).filaments(X)["band"].median() < 0.04


@pytest.mark.long
@pytest.mark.parametrize("n_rows", [5000, 40_000])
def test_a_solid_bar_has_one_curve_along_its_middle(n_rows, rng):
    X = rng.uniform([0, -0.5, -0.5], [20, 0.5, 0.5], (n_rows, 3))
    curves = fit(X).filaments(X)
    assert_allclose(curves["length"], [20], rtol=0.08)
    assert np.abs(curves["vertices"][:, 1:]).quantile(0.9) < 0.15


@pytest.mark.long
def test_a_bent_tube_of_voxels_has_one_curve_that_follows_it():
    t = np.linspace(0, 1, 1000)
    axis, voxels = np.c_[10 + 100 * t, 25 + 12 * np.sin(8 * t), 8 + 0 * t], np.ones((120, 46, 16))
    X = np.argwhere(voxels)[KDTree(axis).query(np.argwhere(voxels))[0] <= 6]
    curves = fit(X).filaments(X)
    assert curves.sizes["filament"] == 1
    assert clouds.match_curves(curves, axis, 2.5)[2] > 0.9


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "n_rows", "noise", "count"),
    [
        ("sphere", 4000, 0.01, 1),
        ("torus", 12_000, 0.03, 1),
        ("washer", 4000, 0.01, 1),
        ("moebius", 8000, 0.02, 1),
        ("layers", 4000, 0.01, 2),
        ("crossing", 12_000, 0.03, 2),
    ],
)
@pytest.mark.thorough
def test_a_surface_has_its_area_and_its_topology(name, n_rows, noise, count, rng):
    X, truth = solids.surface(name, n_rows, rng, noise)
    sheets = fit(X, 2).sheets(X)
    mesh, euler = as_trimesh(sheets), solids.SURFACES[name][1]
    assert sheets.sizes["sheet"] == count
    assert sheets["area"].sum() == pytest.approx(mesh.area)
    assert mesh.area == pytest.approx(solids.areas(truth).sum(), rel=0.05)
    assert solids.match_surfaces(mesh.triangles, truth, 0.05, 50_000)[2] > 0.95
    assert euler in (None, mesh.euler_number)
    assert mesh.is_winding_consistent == (name != "moebius")
    assert mesh.is_volume == (name in ("sphere", "torus"))
    assert 0.78 < sheets["sheet_size"].sum() / n_rows < 0.95


def test_a_sheet_wraps_with_its_period(rng):
    X = rng.uniform(0, 10, (8000, 3))
    X[:, 2] = rng.normal(0.5 * np.sin(0.2 * np.pi * X[:, 0]), 0.1)
    sheets = fit(X, 2, period=[10, 10, None]).sheets(X)
    assert (next(solids.count_edges(sheets["faces"].values)) == 2).all()
    assert_allclose(sheets["area"], [102.4], rtol=0.02)


@pytest.mark.parametrize("n_features", [3, 4])
def test_the_kernel_route_has_sheets_too(n_features, rng):
    X = np.pad(rng.random((3000, 2)), [(0, 0), (0, n_features - 2)])
    X = clouds.noisy(X, 0.02, rng) if n_features > 3 else X
    assert_allclose(fit(X, 2).sheets(X)["area"], [1], rtol=0.2)


@pytest.mark.parametrize("make", [np.random.Generator.random, np.random.Generator.standard_normal])
def test_a_lump_has_no_sheet(make, rng):
    X = make(rng, (5000, 3))
    assert dict(fit(X, 2).sheets(X).sizes) == {
        "vertex": 0,
        "feature": 3,
        "face": 0,
        "corner": 3,
        "sheet": 0,
    }


@pytest.mark.long
def test_sheets_are_stored_counted_by_weight_and_left_out_if_unused_or_faint(rng):
    X = solids.surface("layers", 3000, rng, 0.01, background=0)[0]
    model, store = fit(X, 2), zarr.storage.MemoryStore()
    model.save(store)
    whole, again = model.sheets(X), dlsddr.load(store).sheets(X, sample_weight=np.full(3000, 2))
    xr.testing.assert_allclose(again.drop_vars("sheet_size"), whole.drop_vars("sheet_size"))
    assert_allclose(again["sheet_size"], 2 * whole["sheet_size"])
    one = model.sheets(solids.mesh_triangles(whole)[-200:].mean(axis=1))
    assert_allclose(one["area"], whole["area"][1:])
    assert one["faces"].max() == one.sizes["vertex"] - 1
    assert not fit(X, 2, min_significance=1000).sheets(X).sizes["sheet"]


@pytest.mark.parametrize(
    ("settings", "cure"),
    [({}, "ridge_dim=2"), ({"ridge_dim": 2, "preset": "paper"}, "default preset")],
)
def test_a_model_with_no_meshes_says_so(settings, cure, rng):
    X = rng.normal(size=(60, 3))
    with pytest.raises(InputError, match=cure):
        fit(X, **settings).sheets(X)


@pytest.mark.long
def test_a_sure_sheet_lends_no_credit_to_patches_of_its_background(rng):
    X = solids.surface("sphere", 20_000, rng)[0]
    assert_allclose(fit(X, 2).sheets(X)["area"], [4 * np.pi], rtol=0.02)
