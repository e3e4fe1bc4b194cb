"""The option ``by``, and the columns that say where a row came from."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import profiles
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from results import assert_same_store, blobs, files, ring
from zarr.storage import MemoryStore

import dlsddr
from dlsddr import DlsddrWarning, InputError, cluster, ridge
from dlsddr.cli import main
from dlsddr.jobs.groups import batches
from dlsddr.jobs.groups.plan import plan_batches

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]


def stacked(groups, columns="xy"):
    each = [pd.DataFrame(X, columns=[*columns]).assign(well=name) for name, X in groups.items()]
    return pd.concat(each).sample(frac=1, random_state=0).reset_index(drop=True)


def wells():
    X = blobs()
    return stacked({"b": X[:1000:2], "a": 3 * X[::3], "few": X[:3], "c": X[::-1], None: X[:2]})


def assert_as_if_alone(result, frame, **options):
    labels, start = result["label"].values, 0
    for name, rows in frame.query("well != 'few'").groupby("well"):
        weights = rows.get("count")
        alone = dlsddr.LSLDGC(random_state=0, **options).fit(
            rows[["x", "y"]], sample_weight=weights
        )
        assert_array_equal(
            labels[rows.index], np.where(alone.labels_ < 0, -1, alone.labels_ + start)
        )
        own = slice(start, start := start + alone.n_clusters_)
        assert_allclose(result["mode"][own], alone.cluster_centers_)
        assert set(result["cluster_group"].values[own]) == {name}
    assert start == result.sizes["cluster"]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with pytest.warns(DlsddrWarning, match="Of 4 groups, 1 have no model.*'few': Too few rows"):
        cluster(wells(), path := tmp_path_factory.mktemp("wells") / "out.zarr", by="well")
    return path


def test_each_group_is_fitted_as_if_it_were_alone(store):
    result, frame = xr.open_zarr(store), wells()
    assert_as_if_alone(result, frame)
    assert result["group"].values.tolist() == ["a", "b", "c", "few"]
    assert result["group_status"].values.tolist() == [0, 0, 0, 1]
    assert set(result["status"].values[frame["well"] == "few"]) == {7}
    assert set(result["status"].values[frame["well"].isna()]) == {4}
    models = dlsddr.load(store)
    assert [(name, model.n_clusters_) for name, model in models.items()] == [
        ("a", 3),
        ("b", 2),
        ("c", 3),
    ]


@pytest.mark.parametrize("place", ["threads", "workers"])
def test_large_groups_small_blocks_and_several_rounds(place, request, monkeypatch, tmp_path, rng):
    monkeypatch.setattr("dlsddr.jobs.groups.plan._LARGE_VALUES", 2000)
    monkeypatch.setattr("dlsddr.engine.regroup._ROUND_VALUES", 1000)
    frame = wells().assign(count=rng.integers(1, 3, len(wells())))
    source = frame
    if place == "workers":
        request.getfixturevalue("client")
        source = dd.from_pandas(frame := frame.sort_values("well", ignore_index=True), 3)
    with dask.config.set({"dlsddr.block-rows": 300}):
        result = cluster(source, tmp_path / "out", by="well", weights="count", cluster_all=False)
    assert_as_if_alone(result, frame, cluster_all=False)


def test_a_stopped_job_fits_no_batch_twice(store, tmp_path, monkeypatch):
    fit, calls = batches._fit, []

    def stopping(*arguments):
        calls.append(len(arguments[1]))
        if len(calls) == 3:
            raise OSError("stopped")
        return fit(*arguments)

    monkeypatch.setattr(batches, "_fit", stopping)
    with dask.config.set(scheduler="sync"):
        with pytest.raises(OSError, match="stopped"):
            cluster(wells(), tmp_path / "out", by="well")
        for _ in range(2):
            cluster(wells(), tmp_path / "out", by="well")
    assert len(calls) == 5
    assert_same_store(files(tmp_path / "out"), files(store))


def test_other_groups_do_not_resume(store):
    with pytest.raises(InputError, match="by: well, not None"):
        cluster(wells(), store)
    with pytest.raises(InputError, match="some values differ"):
        cluster(wells().assign(well=wells()["well"].values[::-1]), store, by="well")


def test_a_result_gives_each_group_its_own_model(store):
    frame = wells().query("well != 'a'").replace({"few": "new"})
    again, first = cluster(frame, MemoryStore(), model=store), dlsddr.open_result(store)
    assert_array_equal(again["label"], first["label"].values[frame.index])
    assert again["group_note"].values[-1] == "The given result has no model for it."
    assert cluster(frame, MemoryStore(), model=store, n_clusters=1).sizes["cluster"] == 3


def test_the_commands_work_on_it(store, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    wells().to_parquet("in.parquet")
    for words in "info", "plot a.png", "export a.gpkg", "export a.csv --table=clusters":
        assert main([words.split()[0], str(store), *words.split()[1:]]) == 0
    assert "4, by well; 1 with no model: few" in capsys.readouterr().out
    assert main(["describe", str(store), "in.parquet", "b.csv"]) == 0
    assert (
        pd.read_csv("a.csv")["group"].tolist()
        == pd.read_csv("b.csv")["group"].tolist()
        == [*"aaabbccc"]
    )


@pytest.mark.parametrize("dim", [1, 2])
def test_ridges_run_on_from_group_to_group(dim, rng):
    groups = {7: ring(), 3: np.r_[ring(), ring() + 5]}
    if dim == 2:
        groups = {name: profiles.plane(10 * name, 40, 600, rng, background=0) for name in groups}
    frame, noun = stacked(groups, "xyz"[: dim + 1]), ("filament", "sheet")[dim - 1]
    result = ridge(frame, MemoryStore(), by="well", ridge_dim=dim, bandwidth=0.15)
    rows = frame.query("well == 7")
    alone = ridge(rows.drop(columns="well"), MemoryStore(), ridge_dim=dim, bandwidth=0.15)
    assert result[f"{noun}_group"].values.tolist() == [3] * (3 - dim) + [7]
    assert_array_equal(result["nearest_id"][rows.index], alone["nearest_id"] + 3 - dim)
    tables = dlsddr.describe(result, frame).drop(columns="group"), dlsddr.describe(alone, rows)
    assert_allclose(*(table.iloc[-1, 1:] for table in tables))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "wel"}, "did you mean 'well'"),
        ({"by": "x", "columns": ["x", "y"]}, "cannot be a feature"),
        ({"by": "x"}, "No group could be fitted"),
        ({"by": "well", "n_clusters": 0}, "n_clusters must be"),
    ],
)
def test_refusals_leave_nothing(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        cluster(wells()[:20], tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_few_batches_hold_many_groups_and_a_large_one_is_alone():
    assert len(plan_batches(np.full(100_000, 30), 2)) < 60
    found = plan_batches(np.array([10, 10**7, 10**7, 0, 5]), 2)
    assert [(b.first, b.stop) for b in found if b.is_large] == [(1, 2), (2, 3)]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "nc"])
def test_a_folder_says_where_each_row_came_from(suffix, tmp_path):
    paths = [f"year=2020/site=a%20b/0.{suffix}", f"year=2021/0.{suffix}"]
    for path, rows in zip(paths, np.split(blobs(), [1000]), strict=True):
        (file := tmp_path / "in" / path).parent.mkdir(parents=True)
        frame = pd.DataFrame(rows, columns=["x", "y"])
        if suffix == "nc":
            frame.to_xarray().to_netcdf(file)
        else:
            getattr(frame, f"to_{suffix}")(file, index=False)
    result = cluster(tmp_path / "in", tmp_path / "out.parquet", by="source_file")
    assert result["feature"].values.tolist() == ["x", "y"]
    assert result["cluster_group"].values.tolist() == [paths[0], paths[0], paths[1]]
    last = pd.read_parquet(tmp_path / "out.parquet").iloc[[999, 1000], -3:].fillna("")
    assert last.to_dict("list") == {"source_file": paths, "year": [2020, 2021], "site": ["a b", ""]}
    table = dlsddr.describe(
        result, tmp_path / "in" / "**" / f"*.{suffix}", columns=["year"], by="site"
    )
    assert table["mean_year"].tolist() == [2020, 2020, 2021]
