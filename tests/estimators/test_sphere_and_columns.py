"""Longitude and latitude with a depth, a time or an angle."""

import numpy as np
import pandas as pd
import pytest
import surveys
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score
from zarr.storage import MemoryStore

import dlsddr
from dlsddr import LSDDR, LSDRF, LSLDGC, InputError
from dlsddr.cli import main

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]
PLACES = [180, 10], [0, 90], [20, -40]


def in_pairs(rng, size=1):
    """At each place two blobs, which only the third column parts."""
    places = np.vstack([surveys.about(place, 2, 600, rng) for place in PLACES])
    others = rng.normal(0, 10, (1800, size))
    others[:, 0] += np.tile(np.repeat([100, 180], 300), 3)
    return np.c_[places, others], np.arange(1800) // 300


@pytest.mark.parametrize(
    ("size", "options"),
    [(1, {}), (3, {}), (1, {"bandwidth": [1, 1, 6]}), (1, {"cluster_all": False})],
)
def test_clusters_that_only_depth_parts_wherever_the_globe_is_turned(size, options, rng):
    X, truth = in_pairs(rng, size)
    one, other = (
        LSLDGC(geometry="sphere", min_cluster_size=5, random_state=0, **options).fit(rows)
        for rows in (X, surveys.turned(X, rng))
    )
    assert one.n_clusters_ == 6 and adjusted_rand_score(truth, one.labels_) > 0.98
    assert adjusted_rand_score(one.labels_, other.labels_) > 0.999
    assert_allclose(np.sort(one.cluster_centers_[:, 2]), [100] * 3 + [180] * 3, atol=6)


def test_a_further_column_may_wrap(rng):
    X, truth = in_pairs(rng)
    X[:, 2] = (X[:, 2] - 100) % 160
    found = LSLDGC(geometry="sphere", period=[None, None, 160], random_state=0).fit_predict(X)
    assert adjusted_rand_score(truth, found) > 0.98


def test_the_ratios_of_a_blur_are_those_on_the_sphere_times_a_gaussian():
    X = np.c_[np.repeat([[0, 0], [130, 30], [-120, -30]], 4, axis=0), np.zeros(12)]
    at = np.array([[130.1, 30.2, 3]])
    (first, second), (slopes, bends) = (
        [
            LSDDR(order=order, geometry="sphere", bandwidth=[0.4, 0.4, 5][:size], random_state=0)
            .fit(X[:, :size])
            .predict(at[:, :size])[0]
            for order in (1, 2)
        ]
        for size in (2, 3)
    )
    assert_allclose(slopes, first := np.r_[first, -3 / 5**2], rtol=1e-5)
    assert_allclose(bends[:2, :2], second, rtol=1e-5)
    assert_allclose(bends[2], first[2] * first - [0, 0, 5**-2], rtol=1e-5)


def test_a_slab_across_the_antimeridian_has_its_strike_and_dip(rng):
    north, down = rng.uniform(-1, 1, (2, 3000))
    X = np.c_[(down + 360) % 360 - 180, north, 111.2 * (down + 2)] + rng.normal(
        0, [0.02, 0.02, 2], (3000, 3)
    )
    frame = pd.DataFrame(X, columns=["lon", "lat", "depth"])
    found = dlsddr.ridge(
        frame, MemoryStore(), ridge_dim=2, geometry="sphere", bandwidth=[0.06, 0.06, 6.672]
    )
    (slab,) = dlsddr.describe(found, frame).to_dict("records")
    assert [(slab["strike"] + 90) % 360, slab["dip"]] == pytest.approx([90, 45], abs=2)
    assert [slab["area"], slab["thickness"]] == pytest.approx([4 * 2**0.5, 0.019], rel=0.1)


def events(rng):
    X, truth = in_pairs(rng)
    times = pd.Timestamp("2022-04-01", tz="Asia/Tokyo") + pd.to_timedelta(X[:, 2], "h")
    return pd.DataFrame({"lon": X[:, 0], "lat": X[:, 1], "time": times}), truth


def test_the_command_takes_times_and_gives_them_back(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame, truth = events(rng)
    frame.assign(end=frame["time"] + pd.Timedelta("1h")).to_csv("in.csv", index=False)
    flags = ["--columns=lon,lat,time", "--sphere", "--bandwidth=1,1,6h", "--min-cluster-size=5"]
    assert main(["cluster", "in.csv", "out", *flags]) == 0
    assert ", 2022-04-0" in capsys.readouterr().out
    labels = dlsddr.open_result("out")["label"].values
    assert adjusted_rand_score(truth, labels) > 0.98
    table, times = (
        dlsddr.describe("out", "in.csv", columns=["time", "end"]),
        frame.groupby(labels)["time"],
    )
    second = pd.Timedelta("1s")
    assert (abs(table["mean_time"] - times.mean()) < second).all()
    assert (abs(table["mean_end"] - times.mean() - 3600 * second) < second).all()
    assert (abs(table["sd_time"] - times.std()) < second).all()
    assert (abs(table["mode_time"] - times.mean()) < pd.Timedelta("6h")).all()
    for words in (
        "export out a.csv --table=clusters",
        "describe out in.csv a.gpkg",
        "plot out a.png",
    ):
        assert main(words.split()) == 0
    assert pd.read_csv("a.csv")["time"].str.startswith("2022-04-0").all()
    model = dlsddr.load("out")
    assert (model.predict(frame) == labels).all()
    with pytest.raises(InputError, match="held dates with a zone in the fit, and now numbers"):
        model.predict(frame.assign(time=1.0))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (LSDRF(geometry="sphere"), "common unit for the sphere"),
        (LSDRF(), "common unit for times"),
        (LSLDGC(geometry="sphere", bandwidth=[1, 2, "6h"]), "the same degrees of arc"),
        (LSLDGC(bandwidth=[1, 1, 6]), "has 6 for a column of times"),
        (LSLDGC(bandwidth="6h"), "has '6h' for a column of numbers"),
        (LSLDGC(bandwidth=[1, 1, "6"]), "bandwidth must be"),
        (LSLDGC(geometry="sphere", period=[360, None, None]), "wraps by itself"),
    ],
)
def test_refusals(model, words, rng):
    with pytest.raises(InputError, match=words):
        model.fit(events(rng)[0])
