"""The sphere and the torus, against closed forms and against turning or shifting the rows."""

import json

import clouds
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from scipy.stats import vonmises_fisher
from sklearn.metrics import adjusted_rand_score as ari

import dlsddr
from dlsddr import LSDDR, LSDRF, LSLDGC, DlsddrWarning, InputError, plot
from dlsddr.cli import main
from dlsddr.core.sample.geometry import unit_vectors

pytestmark = pytest.mark.filterwarnings("ignore:Of .* points", "ignore:A shallow mode")
SPHERE = {"geometry": "sphere", "random_state": 0}


def blob(place, width, n, rng):
    kappa = np.radians(width) ** -2
    return clouds.degrees(vonmises_fisher(unit_vectors(np.array(place)), kappa).rvs(n, rng))


def arcs(first, second):
    chords = np.linalg.norm(unit_vectors(first) - unit_vectors(second), axis=-1)
    return 2 * np.degrees(np.arcsin(chords / 2))


@pytest.mark.long
@pytest.mark.parametrize("n_rows", [300, 15_000])
def test_blobs_on_a_pole_and_on_the_antimeridian(n_rows, rng):
    places = np.array([[0, 90], [180, -17], [20, -40]])
    X = np.vstack([blob(place, 3, n_rows - 50 * k, rng) for k, place in enumerate(places)])
    model = LSLDGC(n_bootstrap=12, **SPHERE).fit(X)
    assert_array_equal(np.bincount(model.labels_), n_rows - np.array([0, 50, 100]))
    assert arcs(model.cluster_centers_, places).max() < (1 if n_rows == 300 else 0.3)
    assert (np.abs(model.cluster_centers_) <= [180, 90]).all()
    assert 0.5 < model.mode_errors_.mean() / (3 / np.sqrt(n_rows)) < 4
    # Equal blobs are equally dense, wherever they lie.
    assert np.ptp(model.score_samples(places)) < 0.7


def test_a_wide_blob_has_its_true_mode_and_density(rng):
    model = LSLDGC(**SPHERE).fit(blob([100, 60], 40, 20_000, rng))
    at = np.array([[100, 60], [100, 20], [280, 80], [100, -10], [10, 30]])
    expected = np.cos(np.radians(arcs(at, at[0]))) / np.radians(40) ** 2
    assert model.n_clusters_ == 1 and arcs(model.cluster_centers_, at[0]) < 10
    assert np.std(model.score_samples(at) - expected) < 0.12


@pytest.mark.long
@pytest.mark.parametrize("n_rows", [5000, 20_000])
@pytest.mark.thorough
def test_an_even_sky_or_box_holds_nothing(n_rows, rng):
    sky, box = clouds.degrees(rng.normal(size=(n_rows, 3))), rng.random((n_rows, 2))
    for X, settings in (sky, SPHERE), (box, {"period": 1, "random_state": 0}):
        assert LSLDGC(**settings).fit(X).n_clusters_ == 1
        assert LSLDGC(cluster_all=False, **settings).fit(X).n_clusters_ == 0
        assert LSDRF(**settings).fit(X).filaments(X).sizes["filament"] == 0


@pytest.mark.long
def test_a_great_circle_through_the_poles(tmp_path, rng):
    X = clouds.great_circle(4000, rng)
    pd.DataFrame(X, columns=["lon", "lat"]).to_csv(source := tmp_path / "in.csv", index=False)
    out, drawn = str(tmp_path / "out"), tmp_path / "map.geojson"
    assert main(["ridge", str(source), out, "--sphere", "--bootstrap", "2"]) == 0
    result = dlsddr.open_result(out)
    assert result["closed"].values.tolist() == [True]
    assert result["length"].values[0] == pytest.approx(360, rel=0.015)
    off_circle = np.degrees(np.abs(np.arcsin(unit_vectors(X)[:, 1])))
    assert np.nanmean(np.abs(result["distance"] - off_circle)) < 0.4
    assert 0 < result["band"].mean() < 1
    assert main(["export", out, str(drawn)]) == main(["plot", out, out + ".png"]) == 0
    shape = json.loads(drawn.read_text())["features"][0]["geometry"]
    assert shape["type"] == "MultiLineString"
    for part in map(np.array, shape["coordinates"]):
        assert np.abs(np.diff(part[:, 0])).max() <= 180 >= np.abs(part[:, 0]).max()
    lines = plot.result(out).axes[0].collections
    parts = next(drawn for drawn in lines if drawn.get_label() == "filaments").get_segments()
    assert max(np.abs(np.diff(part[:, 0])).max(initial=0) for part in parts) <= 90


def test_turning_the_globe_changes_nothing(rng):
    X = np.vstack([clouds.great_circle(3000, rng), blob([90, 10], 4, 500, rng)])
    turned = clouds.degrees(Rotation.random(random_state=1).apply(unit_vectors(X)))
    assert ari(*(LSLDGC(**SPHERE).fit_predict(rows) for rows in (X, turned))) > 0.999
    lengths = [LSDRF(**SPHERE).fit(rows).filaments(rows)["length"] for rows in (X, turned)]
    assert_allclose(*lengths, rtol=0.005)


@pytest.mark.long
@pytest.mark.parametrize(("size", "background"), [(1, 0), (2, 0), (2, 0.3), (3, 0.3), (4, 0.1)])
def test_blobs_across_the_edges_of_a_box(size, background, rng):
    places, truth = np.outer([0, 120, 240], np.ones(size)), rng.integers(3, size=3000)
    X = places[truth] + 10 * rng.normal(size=(3000, size))
    stray = rng.random(3000) < background
    X[stray] = 360 * rng.random(X[stray].shape)
    model = LSLDGC(period=360, random_state=0).fit(X % 360)
    # About one background in eight has a chance clump that passes for a fourth cluster.
    assert 3 <= model.n_clusters_ <= 3 + (background > 0)
    assert ari(truth[~stray], model.labels_[~stray]) > 0.99
    assert ((model.cluster_centers_ >= 0) & (model.cluster_centers_ < 360)).all()
    assert np.abs((model.cluster_centers_[:3] + 60) % 120 - 60).max() < 4
    assert np.mean(model.predict(X - 720) == model.labels_) > 0.999
    assert (
        ari(model.labels_, LSLDGC(period=360, random_state=0).fit_predict((X + 77) % 360 - 180))
        > 0.97
    )


def test_a_curve_round_a_cylinder(tmp_path, rng):
    angles = 360 * rng.random(4000)
    X = clouds.noisy(np.c_[angles, 30 * np.sin(np.radians(angles))], 4, rng)
    X[:, 0] %= 360
    result = dlsddr.ridge(X, tmp_path / "out", period=[360, None])
    assert result["closed"].values.tolist() == [True]
    assert result["length"].values[0] == pytest.approx(383.5, rel=0.02)
    assert (result["filament_id"] == 0).mean() > 0.99 and result["distance"].max() < 20
    lines = plot.ridges(dlsddr.load(tmp_path / "out"), X).collections
    parts = next(drawn for drawn in lines if drawn.get_label() == "filaments").get_segments()
    assert len(parts) == 2 and max(np.abs(np.diff(part[:, 0])).max() for part in parts) < 30
    np.save(tmp_path / "in.npy", X)
    assert (
        main(["ridge", str(tmp_path / "in.npy"), str(tmp_path / "out"), "--period", "360,none"])
        == 0
    )


def test_ratios_on_a_circle(rng):
    at = np.linspace(-np.pi, np.pi, 13)[:, None]
    model = LSDDR(period=2 * np.pi, random_state=0).fit(rng.vonmises(3, 1, (20_000, 1)))
    assert_allclose(model.predict(at), -np.sin(at - 3), atol=0.2)


def test_ratios_on_the_sphere(rng):
    # At an angle t due south of the centre, the log density is kappa cos t.
    X, kappa, t = blob([170, 70], 20, 40_000, rng), np.radians(20) ** -2, np.radians(25)
    at, degree = [[170, 45]], np.radians(1)
    slope, bend = kappa * np.sin(t) * degree, -kappa * np.cos(t) * degree**2
    assert_allclose(LSDDR(**SPHERE).fit(X).predict(at), [[0, slope]], atol=0.06 * slope)
    hessian = LSDDR(order=2, **SPHERE).fit(X).predict(at)
    assert_allclose(hessian, [np.diag([bend, bend + slope**2])], atol=-0.2 * bend)
    assert LSDDR(index=(0, 2), **SPHERE).fit(X).predict(at) == hessian[0, 1, 1]


@pytest.mark.parametrize(
    ("columns", "settings", "words"),
    [
        (["a"], SPHERE, "longitude and"),
        (["a", "b"], SPHERE, "second feature reaches"),
        (["lat", "lon"], SPHERE, "longitude first"),
        (["a", "b"], SPHERE | {"period": 360}, "leave out period"),
        (["a", "b"], {"period": [360]}, "1 entries"),
        (["a", "b"], {"period": -1}, "period must be"),
        (["a", "b"], {"geometry": "torus"}, "geometry must be"),
    ],
)
def test_refusals(columns, settings, words, rng):
    with pytest.raises(InputError, match=words):
        LSLDGC(**settings).fit(
            pd.DataFrame(rng.uniform(0, 170, (50, len(columns))), columns=columns)
        )


def test_a_wide_map_taken_as_flat_is_said_once(rng, recwarn):
    wide = pd.DataFrame(blob([10, 20], 15, 300, rng), columns=["Longitude", "Latitude"])
    LSLDGC().fit(wide / 10).predict(wide / 10)
    LSLDGC().fit(wide).predict(wide)
    said = [w for w in recwarn if w.category is DlsddrWarning and "--sphere" in str(w.message)]
    assert len(said) == 1


def test_geojson_has_longitude_first(tmp_path, rng):
    X = pd.DataFrame(
        clouds.noisy(clouds.ring(2000, rng), 0.1, rng) + np.array([48, 11]),
        columns=["latitude", "longitude"],
    )
    dlsddr.write_geojson(LSDRF(random_state=0).fit(X).filaments(X), tmp_path / "map.json")
    written = json.loads((tmp_path / "map.json").read_text())
    assert written["columns"] == ["longitude", "latitude"]
    assert_allclose(
        np.mean(written["features"][0]["geometry"]["coordinates"], 0), [11, 48], atol=0.2
    )
