import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import profiles
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from results import blobs
from zarr.storage import MemoryStore

import dlsddr
from dlsddr import InputError, cluster, describe, ridge
from dlsddr.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")


def survey(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.permutation(blobs()), columns=["x", "y"])
    frame["mass"] = rng.lognormal(0, 2, 1200) * np.where(rng.random(1200) < 0.1, np.nan, 1)
    frame["count"], frame["site"] = rng.integers(0, 4, 1200), rng.choice(["b", "a", "=c"], 1200)
    frame.loc[:5, "x"] = np.nan
    return frame


@pytest.fixture(scope="module")
def model():
    return dlsddr.LSLDGC(random_state=0).fit(survey()[["x", "y"]])


@pytest.fixture(scope="module")
def result(model):
    return cluster(survey(), MemoryStore(), columns=["x", "y"], model=model)


@pytest.mark.long
@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(130, 1300), st.booleans(), st.booleans(), st.integers(1, 3))
def test_it_equals_a_groupby_of_the_joined_rows(model, seed, block_rows, weighs, by, n_shards):
    frame, names = survey(seed), ["mass", "y", "count"]
    with dask.config.set({"dlsddr.block-rows": block_rows}), pytest.MonkeyPatch.context() as patch:
        patch.setattr("dlsddr.jobs.describing.count_shards", lambda *_: n_shards)
        weights = "count" if weighs else None
        found = cluster(frame, MemoryStore(), columns=["x", "y"], model=model, weights=weights)
        table = describe(found, frame, columns=names, by="site" if by else None)
    rows = frame.assign(label=found["label"].values)
    rows = rows.loc[rows.index.repeat(rows["count"])] if weighs else rows
    groups = rows.query("label >= 0").groupby(keys := ["label", "site"][: 1 + by])
    assert_array_equal(table[keys], groups.size().reset_index()[keys])
    assert_array_equal(table["size"], groups.size())
    for name in names:
        assert_allclose(table[f"mean_{name}"], groups[name].mean())
        assert_allclose(table[f"sd_{name}"], spreads := groups[name].std().values)
        assert (abs(table[f"median_{name}"] - groups[name].median().values) <= 0.01 * spreads).all()
    if by:
        totals = rows["site"].value_counts()[table["site"]].values
        assert_allclose(table["share"], table["size"] / totals)


def test_a_cluster_has_its_mode_radius_and_typical_row(result):
    table, points = describe(result, survey()), survey()[["x", "y"]].values
    assert list(table) == [
        *("label", "size", "significance", "mode_x", "mode_y", "radius", "typical_row"),
        *(f"{kind}_{name}" for name in "xy" for kind in ("mean", "median", "sd")),
    ]
    labels, modes = result["label"].values, result["mode"].values
    squares = pd.Series(np.square(points - modes[labels]).sum(axis=1))[labels >= 0]
    assert_allclose(table["radius"], squares.groupby(labels[labels >= 0]).mean() ** 0.5)
    assert_array_equal(labels[table["typical_row"]], [0, 1, 2])
    assert squares[table["typical_row"]].max() < 0.1
    assert_allclose(table["radius"], result["cluster_radius"])
    assert_array_equal(table["typical_row"], result["cluster_typical_row"])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["csv", "parquet", "dask", "xarray", "workers"])
def test_every_kind_of_source_gives_the_same_table(kind, result, tmp_path, request):
    frame, source = survey(), tmp_path / "in"
    expected = describe(result, frame, columns=["mass", "x"], by="site")
    if kind == "csv":
        frame.to_csv(source, index=False, sep=";", decimal=",", na_rep="NA")
    elif kind == "parquet":
        frame.astype({"site": "category"}).to_parquet(source, row_group_size=500)
    elif kind == "xarray":
        source = xr.Dataset.from_dataframe(frame.astype({"site": object})).chunk(500)
    else:
        source = dd.from_pandas(frame, 3)
        request.getfixturevalue("client") if kind == "workers" else None
    assert_frame_equal(describe(result, source, columns=["mass", "x"], by="site"), expected)


def test_numbers_in_text_sort_as_numbers_and_no_value_comes_last(result, tmp_path):
    frame = survey().assign(size=["10", "9", ""] * 400, mass=[1, -999, 3] * 400)
    frame.to_csv(tmp_path / "in.csv", index=False)
    table = describe(result, tmp_path / "in.csv", columns=["mass"], by="size", missing=-999)
    assert table["size"].tolist() == [9, 10, None] * 3
    assert_array_equal(table["mean_mass"], [np.nan, 1, 3] * 3)
    assert table["dlsddr_size"].sum() == 1194


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (survey(1), {}, "not the job's input"),
        (survey()[1:], {}, "not the job's input"),
        (survey(), {"columns": ["site"]}, "'site' holds"),
        (survey(), {"columns": ["mas"]}, "did you mean 'mass'"),
        (survey(), {"by": "sight"}, "choose `by` from"),
        (survey(), {"by": ["site", "count"]}, "one column"),
    ],
)
def test_refusals(result, source, options, words):
    with pytest.raises(InputError, match=words):
        describe(result, source, **options)


@pytest.mark.long
def test_statistics_cross_the_antimeridian_and_the_pole(rng):
    x, y = rng.normal(size=(2, 1500))
    polar = np.c_[np.degrees(np.arctan2(y, x)), 90 - np.hypot(x, y)]
    X = np.r_[np.c_[(x + 360.3) % 360 - 180, y], polar[:1000]]
    seam, pole = describe(cluster(X, MemoryStore(), geometry="sphere"), X).to_dict("records")
    assert [seam["mean_0"], seam["median_0"]] == pytest.approx([-179.7, -179.7], abs=0.1)
    assert seam["sd_0"] == pytest.approx(x.std(), rel=0.01)
    assert pole["mean_1"] > 89.9
    assert [seam["radius"], pole["radius"]] == pytest.approx([2**0.5] * 2, rel=0.07)


@pytest.mark.long
def test_a_curve_has_its_widths_its_direction_and_every_row_its_distance(rng):
    X, truth = profiles.widening_curve("line", 12_000, rng)
    found = ridge(X := np.r_[X, [[1e3, 0]]], MemoryStore())
    assert (
        np.nanquantile(abs(found["width"].values / truth(found["vertices"].values) - 1), 0.9) < 0.1
    )
    (line,) = describe(found, X).to_dict("records")
    assert line["width"] == pytest.approx(0.06, rel=0.05)
    assert [line["azimuth"], line["plunge"]] == pytest.approx([69.4, 0], abs=1)
    model = dlsddr.load(found.encoding["dlsddr_store"])
    assert_allclose(model.filaments(X)["width"], found["width"])
    for name, values in model.nearest(dask.array.from_array(X, 5000)).items():
        assert dask.is_dask_collection(values)
        assert_array_equal(values, found[name])
    assert (found["nearest_id"] == 0).all() and found["filament_id"][-1] == -1
    assert found["nearest_distance"][-1].values == pytest.approx(992, abs=1)


@pytest.mark.long
def test_a_bandwidth_is_no_part_of_a_width_and_a_weight_is_a_count(rng):
    X = np.c_[rng.uniform(0, 10, 4000), rng.normal(0, 0.05, 4000)]
    model = dlsddr.LSDRF(bandwidth=0.2, random_state=0).fit(X)
    assert model.filaments(X)["width"].median() == pytest.approx(0.05, rel=0.05)
    narrow = model.filaments(X, sample_weight=np.exp(-((X[:, 1] / 0.05) ** 2) / 2))
    assert narrow["width"].median() == pytest.approx(0.05 / 2**0.5, rel=0.05)


@pytest.mark.long
def test_the_command_gives_a_plane_its_attitude_and_a_depth_points_down(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = profiles.plane(305, 40, 3000, rng) * [1, 1, -1]
    pd.DataFrame(rows, columns=["east", "north", "depth"]).to_csv("in.csv", index=False)
    assert main(["ridge", "in.csv", "out.zarr", "--dim", "2"]) == 0
    assert main(["describe", "out.zarr", "in.csv", "sheets.csv", "--columns", "depth"]) == 0
    (sheet,) = pd.read_csv("sheets.csv").to_dict("records")
    assert [sheet["strike"], sheet["dip"]] == pytest.approx([305, 40], abs=2)
    assert sheet["thickness"] == pytest.approx(0.02, rel=0.1)
    assert main(["describe", "out.zarr", "in.csv", "in.csv"]) == 1


def test_a_result_with_no_curve_has_an_empty_table(rng):
    X = rng.random((300, 2))
    assert describe(ridge(X, MemoryStore(), bandwidth=0.2), X).shape == (0, 13)


@pytest.mark.long
def test_a_table_of_four_columns_is_drawn_with_its_profiles(rng):
    X = np.c_[blobs(), rng.normal(size=(1200, 2))]
    figure = dlsddr.plot.result(cluster(pd.DataFrame(X, columns=[*"abc", "$d$"]), MemoryStore()))
    medians = [np.median(part, axis=0) for part in np.split(X, [600, 1000])]
    assert_allclose(
        figure.axes[1].images[0].get_array(), (medians - X.mean(0)) / X.std(0), atol=0.02
    )
    assert not figure.axes[1].get_xticklabels()[-1].get_parse_math()
