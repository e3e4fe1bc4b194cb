import errno
import json
import pickle
import shutil

import dask
import numpy as np
import pytest
import zarr
from processes import ROOT
from zarr.storage import MemoryStore, WrapperStore

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.stores import explained, filesystem, open_store, redact
from dlsddr.io.stored.model import read_model, write_model

ATTRS = {"kind": "anything", "params": {"widths": [0.5, 1.0], "seed": None}}
ARRAYS = {
    "matrix": np.asfortranarray(np.arange(6.0).reshape(2, 3)),
    "zeros": np.zeros(4, np.int32),
    "scalar": np.array(2.5, np.float32),
    "empty": np.zeros((0, 3)),
    "flags": np.array([True, False]),
}


class Failing(WrapperStore):
    """Raises each of ``faults`` in turn instead of writing."""

    def __init__(self, store, faults=()):
        super().__init__(store)
        self.faults = list(faults)

    async def set(self, key, value):
        if self.faults and (fault := self.faults.pop(0)):
            raise fault
        await super().set(key, value)


@pytest.fixture
def saved(tmp_path):
    write_model(tmp_path / "model", ATTRS, ARRAYS)
    return tmp_path / "model"


def edit(path, change):
    metadata = json.loads(path.read_text())
    change(metadata)
    path.write_text(json.dumps(metadata))


def test_passing_faults_are_retried():
    store = Failing(MemoryStore(), [ConnectionResetError(), TimeoutError()])
    write_model(store, ATTRS, ARRAYS)
    assert not store.faults
    assert read_model(store)[0] == ATTRS


def test_retries_end():
    store = Failing(MemoryStore(), [ConnectionResetError("reset")] * 100)
    with dask.config.set({"dlsddr.retry-seconds": 0.1}), pytest.raises(StoreError, match="answer"):
        write_model(store, ATTRS, ARRAYS)


@pytest.mark.parametrize(
    ("number", "words"),
    [(errno.ENOSPC, "no space left"), (errno.EDQUOT, "no space left"), (errno.EACCES, "permiss")],
)
def test_lasting_faults_are_named_and_not_retried(number, words):
    store = Failing(MemoryStore(), [OSError(number, "no")] * 2)
    with pytest.raises(StoreError, match=words):
        write_model(store, ATTRS, ARRAYS)
    assert len(store.faults) == 1


def test_a_bug_is_not_blamed_on_the_store():
    with pytest.raises(ZeroDivisionError), explained("somewhere"):
        raise ZeroDivisionError


def test_secrets_are_hidden(monkeypatch):
    monkeypatch.setenv("AWS_SESSION_TOKEN", "from-the-environment")
    filesystem("here", {"client_kwargs": {"aws_secret_access_key": "from-an-option"}})
    text = "from-the-environment from-an-option ftp://me:p@ss@host/a https://host/b?sig=signed"
    assert redact(text) == "*** *** ftp://***@host/a https://host/b?***"
    assert redact("s3://bucket/part-?.csv") == "s3://bucket/part-?.csv"


def test_a_relative_path_survives_the_trip_to_a_worker(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sent = pickle.dumps(open_store("out.zarr", {"anon": True}, read_only=False))
    assert not (tmp_path / "out.zarr").exists()
    monkeypatch.chdir(tmp_path.parent)
    zarr.create_group(pickle.loads(sent))
    assert (tmp_path / "out.zarr" / "zarr.json").exists()


def test_a_missing_cloud_package_names_its_extra(monkeypatch):
    def missing(url, **options):
        raise ImportError

    monkeypatch.setattr("fsspec.url_to_fs", missing)
    with pytest.raises(InputError, match="'gcs' extra"):
        open_store("gs://bucket/in.zarr", {"token": "anon"}, read_only=True)


@pytest.mark.parametrize("target", ["", "nonsense://a/b", 3])
def test_what_is_no_store_is_refused(target):
    with pytest.raises(InputError):
        open_store(target, read_only=True)


@pytest.mark.parametrize("place", ["path", "url", "store"])
def test_a_model_comes_back_the_same(place, tmp_path):
    target = {"path": tmp_path, "url": f"memory://{tmp_path.name}", "store": MemoryStore()}[place]
    write_model(target, ATTRS, ARRAYS)
    attrs, arrays = read_model(target)
    assert attrs == ATTRS
    assert arrays.keys() == ARRAYS.keys()
    for name, values in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], values, strict=True)


def test_plain_zarr_reads_a_model(saved):
    group, start = zarr.open_group(saved, mode="r"), 0
    for name, dtype, shape in group.attrs["dlsddr"]["arrays"]:
        values = np.ndarray(shape, dtype, group["packed"][start:])
        np.testing.assert_array_equal(values, ARRAYS[name], strict=True)
        start += values.nbytes


@pytest.mark.parametrize("length", [1, 7, 35, 70])
def test_arrays_may_lie_across_chunks(length, monkeypatch):
    monkeypatch.setattr("dlsddr.io.stored.model._MOST_CHUNK_BYTES", length)
    write_model(store := MemoryStore(), ATTRS, ARRAYS)
    assert zarr.open_array(store, path="packed").nchunks == -(-70 // length)
    for name, values in read_model(store)[1].items():
        np.testing.assert_array_equal(values, ARRAYS[name], strict=True)


def test_overwrite_replaces_the_model_alone(saved):
    with pytest.raises(InputError, match="overwrite"):
        write_model(saved, {}, {})
    (saved / "notes.txt").write_text("mine")
    write_model(saved, {}, {"other": np.ones(1)}, overwrite=True)
    assert {path.name for path in saved.iterdir()} == {"zarr.json", "packed", "notes.txt"}


@pytest.mark.parametrize("occupant", ["file in it", "file", "zarr"])
def test_other_things_are_never_replaced(occupant, tmp_path):
    target = tmp_path / "theirs"
    if occupant == "zarr":
        zarr.create_group(target)
    kept = {"file in it": target / "thesis.tex", "file": target, "zarr": target / "zarr.json"}
    path = kept[occupant]
    path.parent.mkdir(exist_ok=True)
    path.touch()
    before = path.read_bytes()
    with pytest.raises(InputError, match="never replaced"):
        write_model(target, ATTRS, ARRAYS, overwrite=True)
    assert path.read_bytes() == before


def test_a_half_written_model_is_refused_and_can_be_written_again():
    store = Failing(MemoryStore(), [None] * 2 + [OSError(errno.ENOSPC, "full")])
    with pytest.raises(StoreError):
        write_model(store, ATTRS, ARRAYS)
    with pytest.raises(StoreError, match="not written to its end"):
        read_model(store)
    write_model(store, ATTRS, ARRAYS)
    assert read_model(store)[0] == ATTRS


def test_a_newer_format_is_refused(saved):
    edit(saved / "zarr.json", lambda m: m["attributes"]["dlsddr"].update(format_version=99))
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        read_model(saved)


@pytest.fixture
def unpacked(tmp_path):
    """A model of format 3, in which each array is a member."""
    shutil.unpack_archive(ROOT / "tests/fixtures/format-3.zip", tmp_path)
    return tmp_path / "LSLDGC-auto"


@pytest.mark.parametrize(
    ("dtype", "shape", "words"),
    [
        ("float64", [10**6, 10**6], "exceed"),
        ("float64", [0, 10**30], "exceed"),
        ("float64", [2, 1, 3], "checksum"),
        ("float64", [1, 1], "larger than"),
        ("float64", [-2, -3], "plain numeric"),
        ("object", [2, 3], "plain numeric"),
    ],
)
def test_an_altered_layout_is_refused(saved, unpacked, dtype, shape, words):
    def alter(metadata):
        metadata["attributes"]["dlsddr"]["arrays"][2] = "matrix", dtype, shape

    edit(saved / "zarr.json", alter)
    edit(unpacked / "model.modes/zarr.json", lambda m: m.update(data_type=dtype, shape=shape))
    with pytest.raises(StoreError, match=words):
        read_model(saved)
    with pytest.raises(StoreError, match=words.replace("checksum", "missing")):
        read_model(unpacked)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"members": ["../elsewhere"]}, "member"),
        ({"attributes": {"kind": "another"}}, "checksum"),
        ({"attributes": None}, "header"),
        ({"arrays": None}, "header"),
    ],
)
def test_an_altered_header_is_refused(saved, change, words):
    edit(saved / "zarr.json", lambda m: m["attributes"]["dlsddr"].update(change))
    with pytest.raises(StoreError, match=words):
        read_model(saved)


def test_a_model_of_an_earlier_format_is_replaced_whole(unpacked):
    write_model(unpacked, ATTRS, ARRAYS, overwrite=True)
    assert {path.name for path in unpacked.iterdir()} == {"zarr.json", "packed"}


def test_damaged_values_are_refused(saved):
    chunk = saved / "packed/c/0"
    chunk.write_bytes(b"\x02" + chunk.read_bytes()[1:])
    with pytest.raises(StoreError, match="checksum"):
        read_model(saved)
    chunk.unlink()
    with pytest.raises(StoreError, match="missing"):
        read_model(saved)


def test_no_model_is_no_folder(tmp_path):
    with pytest.raises(ValueError, match="numeric"):
        write_model(tmp_path / "model", {}, {"names": np.array(["a"], dtype=object)})
    with pytest.raises(InputError, match="no dlsddr model"):
        read_model(tmp_path / "model")
    assert not (tmp_path / "model").exists()
