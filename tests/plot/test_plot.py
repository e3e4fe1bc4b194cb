import io
import json
import tracemalloc

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import solids
import xarray as xr
from matplotlib.quiver import Quiver
from results import blobs, ring
from scipy.spatial.distance import pdist

import dlsddr
from dlsddr import LSDDR, LSDRF, LSLDGC, plot
from dlsddr.cli import main
from dlsddr.errors import InputError
from dlsddr.plot._density import cluster_colors
from dlsddr.plot._marks import draw_modes
from dlsddr.plot._perspective import decimated
from dlsddr.plot._plane import Plane

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")

CENTRES = [(0, 0), (12, 0), (0, 12)]
NAMES = [r"$\nosuch$ a_b", "<b>$x^2$</b>"]


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def clusterer():
    return LSLDGC(random_state=0).fit(blobs())


@pytest.fixture(scope="module")
def finder():
    return LSDRF(n_bootstrap=3, random_state=0).fit(ring())


def pixels(figure):
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba())[..., :3] / 255


def ink_near(ax, place):
    """The mean darkening of each channel around a place in the data's units."""
    image = pixels(ax.figure)[::-1]
    x, y = ax.transData.transform(place).astype(int)
    return 1 - image[y - 9 : y + 10, x - 9 : x + 10].mean(axis=(0, 1))


def label_near(ax, place):
    inks = 1 - cluster_colors(3)
    return np.argmax(inks @ ink_near(ax, place) / np.linalg.norm(inks, axis=1))


def marks(ax, label):
    (found,) = [item for item in ax.collections if item.get_label() == label]
    return found


def arrows(ax):
    (field,) = [item for item in ax.collections if isinstance(item, Quiver)]
    return field.XY, np.c_[field.U, field.V]


@pytest.mark.long
@pytest.mark.parametrize("copies", [1, 100], ids=["dots", "image"])
def test_clusters_have_their_colours_and_modes(clusterer, copies):
    X = np.tile(blobs(), (copies, 1))
    ax = plot.clusters(clusterer, X + np.random.default_rng(0).normal(0, 0.3, X.shape))
    assert [label_near(ax, np.subtract(centre, 0.9)) for centre in CENTRES] == [0, 1, 2]
    assert ink_near(ax, (12, 12)).max() < 0.01
    np.testing.assert_array_equal(marks(ax, "modes").get_offsets(), clusterer.cluster_centers_)
    assert [text.get_text() for text in ax.texts] == ["0", "1", "2"]


@pytest.mark.long
@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        lambda X: da.from_array(X, (170, 1)),
        lambda X: xr.DataArray(X.reshape(30, 40, 2), dims=("y", "x", "band")),
        lambda X: np.r_[X, [[np.nan, 0], [np.inf, 0]]],
    ],
)
def test_every_kind_of_input_gives_the_same_picture(clusterer, convert):
    expected = pixels(plot.clusters(clusterer, blobs()).figure)
    np.testing.assert_array_equal(
        pixels(plot.clusters(clusterer, convert(blobs())).figure), expected
    )


@pytest.mark.long
def test_a_cluster_of_workers_draws_what_threads_draw(finder, client):
    X = da.from_array(ring(), (300, 2))
    with dask.config.set(scheduler="threads"):
        expected = pixels(plot.ridges(finder, X).figure)
    np.testing.assert_array_equal(pixels(plot.ridges(finder, X).figure), expected)


@pytest.mark.long
def test_memory_does_not_hold_the_rows(clusterer):
    block = da.from_array(np.tile(blobs(), (200, 1)), -1)
    X = da.concatenate([block + shift for shift in np.linspace(0, 0.01, 80)])
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="sync"):
            ax = plot.clusters(clusterer, X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 3
    assert label_near(ax, (11, -1)) == 1


def test_weights_count(clusterer):
    X = blobs()
    ax = plot.clusters(clusterer, X, sample_weight=X[:, 0] < 6)
    assert ink_near(ax, (11, -1)).max() < 0.01 < ink_near(ax, (-1, -1)).max()


def test_a_weighted_grid_has_no_stripes(clusterer):
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 40)] * 2), -1).reshape(-1, 2) * 3 + 4
    (image,) = plot.clusters(clusterer, grid, sample_weight=np.full(1600, 0.5)).images
    assert image.get_array()[200:300, 200:300, 3].min() > 0.45


def test_features_are_chosen_by_name_or_position():
    X = pd.DataFrame(np.c_[np.random.default_rng(1).normal(size=1200), blobs()], columns=[*"abc"])
    model, (_, given) = LSLDGC(random_state=0).fit(X), plt.subplots()
    ax = plot.clusters(model, X, features=("c", 1), ax=given)
    assert ax is given and len(plt.get_fignums()) == 1
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "b")
    assert label_near(ax, (11, -1)) == 2
    places, slopes = arrows(plot.gradient(model, X, features=("c", "b")))
    near = np.hypot(*(places - (12, 0)).T) < 3
    assert (((places - (12, 0)) * slopes).sum(axis=1)[near] < 0).mean() > 0.9


@pytest.mark.long
def test_names_stay_text(tmp_path):
    table = pd.DataFrame(ring(), columns=NAMES)
    figure = plot.result(dlsddr.ridge(table, tmp_path / "out.zarr"))
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert r">$\nosuch$ a_b<" in svg.getvalue()
    assert ">&lt;b&gt;$x^2$&lt;/b&gt;<" in svg.getvalue()


@pytest.mark.long
def test_one_feature_is_a_histogram(tmp_path):
    X = blobs()[:, :1]
    figure = plot.result(dlsddr.cluster(X, tmp_path / "out.zarr"))
    model = dlsddr.load(tmp_path / "out.zarr")
    for ax in (figure.axes[0], plot.clusters(model, X)):
        areas = [bar.get_data().values @ np.diff(bar.get_data().edges) for bar in ax.patches]
        assert areas == pytest.approx([2 / 3, 1 / 3], abs=0.01)
    x, slope = plot.gradient(model, X).figure.axes[1].lines[-1].get_data()
    assert np.interp([-1, 1], x, slope) == pytest.approx([1, -1], abs=0.3)


def test_many_clusters_have_a_colour_each():
    assert len(np.unique(cluster_colors(500).round(4), axis=0)) == 501
    assert cluster_colors(0).shape == (1, 3)


def test_ridges_show_the_curve_and_its_band(finder):
    ax = plot.ridges(finder, ring())
    (curve,) = marks(ax, "filaments").get_segments()
    assert np.hypot(*curve.T) == pytest.approx(1, abs=0.1)
    assert len(marks(ax, "90% band").get_paths()) == 1
    assert ink_near(ax, (0, 0)).max() < 0.02 < ink_near(ax, (1.12, 0)).max()


def test_no_filaments_is_said(finder, monkeypatch):
    empty = finder._summary().isel(filament=[], vertex=[], node=[])
    monkeypatch.setattr(finder, "_summary", lambda: empty)
    assert plot.ridges(finder, ring()).get_title("left") == "No filaments"


def test_markers_and_labels_thin_out_as_they_crowd():
    def marks(count):
        modes, ax = np.random.default_rng(0).random((count, 2)), plt.subplots()[1]
        tables = xr.Dataset({"mode": (("cluster", "feature"), modes)})
        draw_modes(ax, tables, Plane([0, 1], ["x", "y"], np.array([[0, 1.0], [0, 1]])))
        return ax.collections[-1].get_offsets(), [text.xy for text in ax.texts]

    markers, labels = marks(400)
    assert 300 < len(markers) < 400 and pdist(markers).min() > 0.01
    assert 30 < len(labels) < 60 and pdist(labels).min() > 0.035
    assert list(map(len, marks(100_000))) == [0, 0]


@pytest.mark.long
def test_a_sheet_is_drawn_in_perspective_or_on_request_flat(tmp_path, rng):
    X = pd.DataFrame(solids.surface("sphere", 6000, rng)[0], columns=[*NAMES, "z"])
    found = dlsddr.ridge(X, tmp_path / "out.zarr", ridge_dim=2)
    model = dlsddr.load(tmp_path / "out.zarr")
    for ax in (plot.result(found).axes[0], plot.ridges(model, X)):
        ax.figure.savefig(io.BytesIO(), dpi=40)
        assert (ax.name, ax.get_title("left"), ax.get_xlabel()) == ("3d", "1 sheet", NAMES[0])
        assert len(ax.collections[-1].get_paths()) == found.sizes["face"]
    flat = plot.ridges(model, X, features=[0, 2])
    assert (flat.name, flat.get_title("left")) == ("rectilinear", "1 sheet (2 of 3 features)")


@pytest.mark.long
def test_curves_in_three_columns_are_drawn_in_perspective_unless_the_axes_are_flat(rng):
    X = solids.bundle("twisted", 600, rng)[0]
    model = LSDRF(random_state=0).fit(X)
    ax = plot.ridges(model, X)
    assert (ax.name, ax.get_title("left")) == ("3d", "3 filaments")
    assert plot.ridges(model, X, ax=plt.subplots()[1]).name == "rectilinear"


def test_a_large_mesh_is_drawn_with_fewer_faces_of_the_same_area():
    triangles = solids.triangles_of("torus")
    faces = np.arange(triangles.size // 3).reshape(-1, 3)
    vertices, faces, kept = decimated(triangles.reshape(-1, 3), faces, 5000)
    assert 1000 < len(faces) == len(kept) <= 5000
    assert solids.areas(vertices[faces]).sum() == pytest.approx(solids.areas(triangles).sum(), 0.05)


@pytest.mark.parametrize("features", [(0, 1), (1, 0)])
def test_arrows_point_uphill_and_paths_end_at_modes(clusterer, features):
    ax = plot.gradient(clusterer, blobs(), features=features)
    modes = clusterer.cluster_centers_[:, features]
    places, slopes = arrows(ax)
    offsets = modes[np.linalg.norm(places[:, None] - modes, axis=2).argmin(axis=1)] - places
    assert ((offsets * slopes).sum(axis=1) > 0).mean() > 0.98
    ends = np.array([path[-1] for path in marks(ax, "paths").get_segments()])
    assert np.linalg.norm(ends[:, None] - modes, axis=2).min(axis=1).max() < 0.1


def test_the_gradient_of_a_ratio_estimator():
    X = np.random.default_rng(0).normal(size=(500, 2))
    places, slopes = arrows(plot.gradient(LSDDR(random_state=0).fit(X), X))
    assert ((places * slopes).sum(axis=1) < 0).mean() > 0.95
    with pytest.raises(InputError, match="order=1"):
        plot.gradient(LSDDR(index=(2, 0), random_state=0).fit(X), X)


def test_the_star_is_on_the_chosen_width_and_penalty():
    model = LSLDGC(preset="paper", random_state=0).fit(blobs()[::4])
    ax = plot.cross_validation(model, derivative="0,1")
    (row,) = pd.DataFrame(model.cv_results_).query("chosen and derivative == '0,1'").itertuples()
    ((column, penalty),) = marks(ax, "chosen").get_offsets()
    assert penalty == row.penalty
    assert ax.get_xticklabels()[int(column)].get_text() == f"{row.width:.2g}"
    with pytest.raises(InputError, match="choose from '1,0', '0,1'"):
        plot.cross_validation(model, derivative="2,0")


def test_a_spline_names_its_cells(clusterer):
    assert "the usual cell" in plot.cross_validation(clusterer).get_xlabel()


def test_the_mixture_alone_is_said(rng):
    clusterer = dlsddr.LSLDGC(random_state=0).fit(rng.normal(size=(2000, 4)))
    assert not clusterer.cv_results_["chosen"].any()
    assert "the mixture alone" in plot.cross_validation(clusterer).get_title("left")


@pytest.mark.long
def test_a_store_draws_what_its_model_draws(clusterer, tmp_path):
    store = tmp_path / "out.zarr"
    returned = dlsddr.cluster(blobs(), store, model=clusterer)
    expected = pixels(plot.clusters(clusterer, blobs()).figure)
    for source in (store, returned, xr.open_zarr(store), xr.open_zarr(store).compute()):
        np.testing.assert_array_equal(pixels(plot.result(source)), expected)
    assert main(["plot", str(store), str(tmp_path / "out.png")]) == 0
    assert plt.imread(tmp_path / "out.png").shape[:2] == expected.shape[:2]
    with pytest.raises(InputError, match="give the store's path"):
        plot.result(returned.compute().drop_encoding())


@pytest.mark.long
@pytest.mark.parametrize(
    ("y", "first_row_on_top"),
    [(np.arange(30), True), (np.linspace(5, 6, 30), False), (np.linspace(6, 5, 30), True)],
)
def test_a_gridded_result_shows_its_labels(clusterer, tmp_path, y, first_row_on_top):
    grid = xr.DataArray(blobs().reshape(30, 40, 2), {"y": y}, ("y", NAMES[0], "band"))
    ax = plot.result(dlsddr.cluster(grid, tmp_path / "out.zarr", model=clusterer)).axes[0]
    assert [label_near(ax, (20, y[row])) for row in (5, 20, 27)] == [0, 1, 2]
    first, last = ax.transData.transform([(0, y[0]), (0, y[-1])])[:, 1]
    assert (first > last) == first_row_on_top


@pytest.mark.long
def test_a_volume_shows_its_middle_slice(clusterer, tmp_path):
    grid = xr.DataArray(blobs().reshape(3, 20, 20, 2), dims=("z", "y", "x", "band"))
    ax = plot.result(dlsddr.cluster(grid, tmp_path / "out.zarr", model=clusterer)).axes[0]
    assert ax.get_title("left") == "Labels, z at position 1"
    assert [label_near(ax, (10, row)) for row in (4, 15)] == [0, 1]


def test_an_unfinished_result_is_refused(clusterer, tmp_path):
    dlsddr.cluster(blobs(), tmp_path / "out.zarr", model=clusterer)
    root = tmp_path / "out.zarr" / "zarr.json"
    metadata = json.loads(root.read_text())
    metadata["attributes"]["dlsddr"]["complete"] = False
    root.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="run its job again"):
        plot.result(root.parent)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: plot.ridges(model, blobs()), "needs a fitted LSDRF"),
        (lambda model: plot.clusters(LSLDGC(), blobs()), "not fitted"),
        (lambda model: plot.clusters(model, blobs()[:, :1]), "expecting 2 features"),
        (lambda model: plot.clusters(model, da.zeros((0, 2))), "no rows"),
        (lambda model: plot.clusters(model, blobs(), features=(0, "z")), "choose `features`"),
        (lambda model: plot.clusters(model, blobs(), features=(0, 0)), "twice"),
        (lambda model: plot.clusters(model, blobs(), features=[0]), "give two"),
        (lambda model: plot.clusters(model, blobs(), sample_weight=-np.ones(1200)), "negative"),
        (lambda model: plot.gradient(model, blobs() * np.nan), "missing value"),
        (lambda model: plot.result(xr.Dataset()), "not the result of a job"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(clusterer, call, message):
    with pytest.raises(InputError, match=message):
        call(clusterer)
    assert plt.get_fignums() == []
