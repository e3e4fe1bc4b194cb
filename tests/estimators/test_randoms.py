import numpy as np
import pandas as pd
import pytest
import surveys
from numpy.testing import assert_allclose, assert_array_equal

import dlsddr
from dlsddr import LSDDR, LSDRF, LSLDGC, InputError
from dlsddr.cli import main

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]


@pytest.mark.parametrize("kind", ["stripes", "radial fall", "cross"])
def test_an_even_survey_holds_nothing(kind, rng):
    survey = surveys.KINDS[kind](rng)
    X, R = (surveys.even(count, *survey, rng) for count in (6000, 60_000))
    assert LSDRF(random_state=0).fit(X, randoms=R).filaments(X).sizes["filament"] == 0
    assert LSLDGC(cluster_all=False, random_state=0).fit(X, randoms=R).n_clusters_ == 0


def test_a_curve_ends_where_the_survey_does(rng):
    def chance(X):
        return np.abs(X[:, 0] - 20) > 3

    line = np.c_[rng.uniform(0, 40, 2000), rng.normal(10, 0.2, 2000)]
    X = np.r_[surveys.seen(line, chance, rng), surveys.even(4000, [40, 20], chance, rng)]
    model = LSDRF(random_state=0).fit(X, randoms=surveys.even(50_000, [40, 20], chance, rng))
    curves = model.filaments(X)
    assert_allclose(curves["length"], [17, 17], atol=1.5)
    assert np.abs(curves["vertices"].values[:, 0] - 20).min() > 2.7
    assert model.status([[20, 10], [10, 10.1]]).tolist() == [8, 0]
    assert np.isnan(model.transform([[20, 10]])).all()


def test_no_vertex_lies_in_a_narrow_mask(rng):
    def chance(X):
        return np.abs(X[:, 1] % 2 - 1) > 0.15

    angles = rng.uniform(0, 2 * np.pi, (12, 500, 1))
    centres = np.c_[np.arange(3, 84, 7), rng.uniform(3, 5, 12)][:, None]
    rings = centres + np.c_[np.cos(angles), np.sin(angles)] * rng.normal(2, 0.3, angles.shape)
    X = surveys.seen(rings.reshape(-1, 2), chance, rng)
    X = np.r_[X, surveys.even(1000, [84, 8], chance, rng)]
    model = LSDRF(random_state=0).fit(X, randoms=surveys.even(200_000, [84, 8], chance, rng))
    vertices = model.filaments(X)["vertices"].values
    assert len(vertices) > 20 and (model.status(vertices) != 8).all()


def test_the_command_finds_a_cluster_on_the_sky_and_not_a_deep_field(
    rng, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)

    def sky(count):
        wide = surveys.about([180, 30], 15, count, rng)
        return np.r_[wide, surveys.about([175, 25], 1.5, count // 10, rng)]

    X = np.r_[surveys.about([190, 35], 0.5, 150, rng), sky(5000), [[0, -60]]]
    pd.DataFrame(X, columns=["ra", "dec"]).to_csv("in.csv", index=False)
    pd.DataFrame(sky(50_000), columns=["ra", "dec"]).assign(z=1)[["z", "dec", "ra"]].to_parquet(
        "r.parquet"
    )
    command = ["cluster", "in.csv", "out", "--sphere", "--noise"]
    assert main([*command, "--randoms=r.parquet"]) == 0
    result = dlsddr.open_result("out")
    assert_allclose(result["mode"], [[-170, 35]], atol=0.5)
    assert result["status"].values[-1] == 8 and "no randoms" in capsys.readouterr().out
    assert_array_equal(dlsddr.load("out").predict(X), result["label"])
    assert main(command) == main([*command, "--randoms=in.csv"]) == 1
    assert capsys.readouterr().err.count("with other randoms") == 2


@pytest.mark.parametrize(
    ("model", "change", "words"),
    [
        (LSLDGC(), lambda R: R + 100, "same columns and units"),
        (LSLDGC(), lambda R: R[:, :1], "give both the same"),
        (LSLDGC(), lambda R: R[:50], "cannot show a footprint"),
        (LSLDGC(), lambda R: R.round(), "lie in one place"),
        (LSDRF(preset="paper"), lambda R: R, "default preset"),
        (LSDDR(), lambda R: R, "for clusters and ridges"),
    ],
)
def test_refusals(model, change, words, rng):
    with pytest.raises(InputError, match=words):
        model.fit(rng.random((300, 2)), randoms=change(rng.random((3000, 2))))
