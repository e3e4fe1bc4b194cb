"""A join keeps every column as it is, and nothing replaces a table that is the user's."""

import os
import pickle
import subprocess
import sys

import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import writers
import xarray as xr
import zarr
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import dlsddr
from dlsddr import LSLDGC, DlsddrWarning, InputError
from dlsddr.cli import main
from dlsddr.io.stored import groups

TABLE = writers.points(300)
pytestmark = pytest.mark.filterwarnings(
    "ignore:The data type", "ignore:Consolidated metadata", "ignore:The .float_precision"
)


@pytest.fixture(scope="module")
def model():
    return LSLDGC(random_state=0).fit(TABLE)


def read(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    return pd.read_csv(path, float_precision="round_trip")


def plain(frame):
    return {k: v.to_numpy("U" if v.dtype.kind == "O" else None) for k, v in frame.items()}


def records(frame):
    arrays = {k: v.astype("S") if v.dtype.kind == "U" else v for k, v in plain(frame).items()}
    return np.rec.fromarrays(list(arrays.values()), names=list(arrays))


def dataset(frame):
    return xr.Dataset({name: ("row", values) for name, values in plain(frame).items()})


def saved(write):
    def source(frame, path):
        write(frame, path)
        return path

    return source


def bare_zarr(frame, path):
    for name, values in plain(frame).items():
        zarr.open_group(path).create_array(name, data=values, chunks=(70,))


def fields(prefix):
    return writers.hdf5_writer(lambda f: {prefix + name: records(f)[name] for name in f})


KEEPING_ALL = ("t.parquet", "t.feather", "t.arrows", "t.fits", "t.fits.gz", "t.vot", "t.tbl")
SOURCES = {name: saved(writers.WRITERS[name]) for name in KEEPING_ALL} | {
    "t.csv": saved(lambda frame, path: frame.to_csv(path, index=False)),
    "comma.csv": saved(lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",")),
    "ends.csv": saved(lambda frame, path: frame.assign(**{"": ""}).to_csv(path, index=False)),
    "t.npy": saved(lambda frame, path: np.save(path, records(frame))),
    "t.npz": saved(lambda frame, path: np.savez(path, **plain(frame))),
    "t.nc": saved(lambda frame, path: dataset(frame).to_netcdf(path, engine="h5netcdf")),
    "t.zarr": saved(lambda frame, path: dataset(frame).to_zarr(path)),
    "bare.zarr": saved(bare_zarr),
    "flat.h5": saved(fields("")),
    "nested.h5": saved(fields("scan/")),
    "compound.h5": saved(writers.hdf5_writer(lambda frame: {"rows": records(frame)})),
    "pandas": lambda frame, path: frame.set_index("source_id"),
    "dask": lambda frame, path: dd.from_pandas(frame.set_index("source_id"), 3, sort=False),
    "xarray": lambda frame, path: dataset(frame).set_coords("source_id"),
    "numpy": lambda frame, path: records(frame),
    "arrow": lambda frame, path: pa.table(frame),
}


@pytest.mark.long
@pytest.mark.parametrize(("seed", "name"), list(enumerate(SOURCES)))
def test_every_column_of_every_source_comes_out_equal(seed, name, model, tmp_path, monkeypatch):
    monkeypatch.setattr("dlsddr.io.table.lazy._BATCH_BYTES", 2**12)
    rng = np.random.default_rng(seed)
    frame = TABLE.assign(
        source_id=2**59 + rng.permutation(300),
        name=["".join(rng.choice(list("abc_"), rng.integers(1, 9))) for _ in range(300)],
        mass=rng.lognormal(0, 9, 300),
        tally=rng.integers(-(2**15), 2**15, 300, np.int16),
    )
    source = SOURCES[name](frame, tmp_path / name)
    result = dlsddr.cluster(source, tmp_path / "out.csv", columns=list("xyz"), model=model)
    dlsddr.export(result, tmp_path / "out.parquet", join=source)
    for found in (read(tmp_path / "out.csv"), read(tmp_path / "out.parquet")):
        assert sorted(found) == sorted([*frame, "label", "membership", "status", "outlier_score"])
        assert found[list(frame)].to_dict("list") == frame.to_dict("list")
        assert_array_equal(found["label"], model.labels_)
    assert found["tally"].dtype == np.int16 or name.endswith((".csv", ".tbl"))


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [n for n in writers.WRITERS if n.endswith(("las", "laz", "ply", "fcs"))]
)
def test_formats_of_numbers_only_are_joined(name, model, tmp_path):
    writers.WRITERS[name](TABLE, tmp_path / name)
    for target in (tmp_path / "out.csv", tmp_path / "out.parquet"):
        dlsddr.cluster(tmp_path / name, target, model=model)
        assert_array_equal(read(target)[list("xyz")].astype("f4"), TABLE)


@pytest.mark.long
def test_arrays_beside_a_matrix_are_joined_or_named(model, tmp_path):
    ids = 2**60 + np.arange(300)
    np.savez(tmp_path / "t.npz", X=TABLE, ids=ids, cube=np.ones((300, 2, 2)), odd=[None] * 300)
    with pytest.warns(DlsddrWarning, match="'odd', 'cube' cannot"):
        dlsddr.cluster(tmp_path / "t.npz", tmp_path / "a.csv", variable="X", model=model)
    zarr.save_group(tmp_path / "t.zarr", X=TABLE.to_numpy(), ids=ids)
    dlsddr.cluster(tmp_path / "t.zarr", tmp_path / "b.csv", variable="X", model=model)
    with h5py.File(tmp_path / "t.h5", "w") as root:
        root.update({"p/pos": TABLE, "p/ids": ids, "p/speed": 2 * TABLE})
    dlsddr.cluster(tmp_path / "t.h5", tmp_path / "c.csv", model=model)
    for name in "abc":
        assert_array_equal(read(tmp_path / f"{name}.csv")["ids"], ids)
    assert_array_equal(read(tmp_path / "c.csv")["speed.2"], 2 * TABLE["z"])


@pytest.mark.long
def test_a_grids_coordinates_times_and_fills_are_joined(model, tmp_path):
    times = pd.date_range("2020", periods=20)
    given = xr.Dataset(
        {name: (("time", "site"), TABLE[name].to_numpy().reshape(20, 15)) for name in "xyz"},
        {"time": times, "tag": ("site", 2**60 + np.arange(15))},
    )
    given.to_netcdf(tmp_path / "t.nc", encoding={"tag": {"_FillValue": 2**60}})
    dlsddr.cluster(tmp_path / "t.nc", tmp_path / "out.parquet", model=model)
    found = pq.read_table(tmp_path / "out.parquet")
    assert found["tag"].to_pylist() == [None, *range(2**60 + 1, 2**60 + 15)] * 20
    assert_array_equal(found["time"], times.repeat(15))


@pytest.mark.long
@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
def test_a_column_of_a_later_file_is_joined(suffix, model, tmp_path):
    (tmp_path / "in").mkdir()
    for name, part in {"a": TABLE[:100], "b": TABLE[100:].assign(mag=1.5)}.items():
        getattr(part, f"to_{suffix[1:]}")(tmp_path / "in" / f"{name}{suffix}", index=False)
    dlsddr.cluster(tmp_path / "in", tmp_path / "out.parquet", columns=list("xyz"), model=model)
    assert_array_equal(read(tmp_path / "out.parquet")["mag"], [np.nan] * 100 + [1.5] * 200)


@pytest.mark.long
@pytest.mark.parametrize("is_stored", [False, True])
def test_periods_durations_and_intervals_keep_their_meaning(is_stored, model, tmp_path):
    frame = TABLE.assign(
        month=pd.period_range("2020-01", periods=300, freq="M"),
        wait=pd.to_timedelta(np.arange(300) - 5, "h"),
        band=pd.cut(TABLE["x"], 3),
        dec="-12:30:45",
    )
    targets = [tmp_path / "out.parquet", tmp_path / "out.csv"]
    if is_stored:  # read where pandas has not yet told Arrow its types
        pa.feather.write_feather(frame, source := tmp_path / "t.arrow")
        script = "import dlsddr, sys; [dlsddr.cluster(sys.argv[1], t) for t in sys.argv[2:]]"
        subprocess.run([sys.executable, "-c", script, source, *targets], check=True)
    for target in targets:
        if not is_stored:
            dlsddr.cluster(frame, target, model=model)
        found = read(target)
        if "band.left" in found:
            found["band"] = pd.IntervalIndex.from_arrays(found["band.left"], found["band.right"])
        assert_array_equal(pd.to_timedelta(found["wait"]), frame["wait"])
        texts = ["month", "band", "dec"]
        assert_frame_equal(found[texts].astype(str), frame[texts].astype(str))


@pytest.mark.long
@pytest.mark.parametrize(
    ("cells", "is_number"),
    [
        (["1.1", "1.10"], False),
        (["20200101123456.123456", "1.5"], False),
        (["1.5e400", "1.5"], False),
        (["1.50", "2.25"], True),
        (["0.10000000000000001", "1.000000000000000056e-01", "0.30000000000000004", "2.0"], True),
    ],
)
def test_text_becomes_numbers_only_if_nothing_is_lost(cells, is_number, model, tmp_path):
    TABLE.assign(v=np.resize(cells, 300)).to_csv(tmp_path / "t.csv", index=False)
    dlsddr.cluster(tmp_path / "t.csv", tmp_path / "out.parquet", columns=list("xyz"), model=model)
    expected = list(map(float, cells)) if is_number else cells
    assert read(tmp_path / "out.parquet")["v"][: len(cells)].tolist() == expected


def test_a_join_that_cannot_be_written_is_refused_before_the_fit(tmp_path):
    either = pa.UnionArray.from_sparse(pa.array([0] * 300, pa.int8()), [pa.array([1] * 300)])
    with pytest.raises(InputError, match="cannot be written"):
        dlsddr.cluster(pa.table(TABLE).append_column("u", either), tmp_path / "out.parquet")
    with pytest.raises(InputError, match="is a folder"):
        (tmp_path / "taken.csv").mkdir()
        dlsddr.cluster(TABLE, tmp_path / "taken.csv", overwrite=True)
    assert os.listdir(tmp_path) == ["taken.csv"]


@pytest.mark.long
@pytest.mark.parametrize("source", ["in/t.csv", "in", "in/*.csv"])
def test_no_export_replaces_the_jobs_input(source, model, tmp_path, monkeypatch, capsys):
    (tmp_path / "in").mkdir()
    TABLE.to_csv(given := tmp_path / "in/t.csv", index=False)
    (tmp_path / "link.csv").symlink_to(given)
    monkeypatch.chdir(tmp_path)
    dlsddr.cluster(source, "out.zarr", model=model)
    monkeypatch.chdir(tmp_path / "in")
    for arguments in (["t.csv"], ["../link.csv"], ["t.csv", "--table", "clusters"]):
        assert main(["export", "../out.zarr", *arguments]) == 1
        assert "the job's own input" in capsys.readouterr().err
    assert_frame_equal(read(given), TABLE)
    for _ in range(2):  # any other file is replaced
        assert main(["export", "../out.zarr", "../other.csv"]) == 0


@pytest.mark.long
@pytest.mark.parametrize("has_digest", [True, False])
def test_a_job_replaces_its_table_only_as_it_left_it(has_digest, model, tmp_path):
    def run(**options):
        dlsddr.cluster(TABLE, target, model=model, **options)
        if not has_digest:  # as an earlier release leaves it
            store = zarr.storage.LocalStore(f"{target}.zarr")
            groups.update_header(store, groups.read_header(store) | {"table_digest": None})
        return target.read_text()

    target = tmp_path / "labels.csv"
    written = run()
    assert run() == written
    target.write_text(edited := written.replace("label", "kind"))
    with pytest.raises(InputError, match=r"not as the job left it.*--overwrite"):
        run()
    assert target.read_text() == edited
    assert run(overwrite=True) == written
    target.unlink()
    assert run() == written


def test_a_model_pickles_after_its_settings_have_changed():
    changed = LSLDGC(random_state=0).fit(TABLE).set_params(preset="paper")
    assert_array_equal(pickle.loads(pickle.dumps(changed)).predict(TABLE), changed.labels_)
