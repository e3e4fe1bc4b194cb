import errno
import json
import pickle

import dask
import numpy as np
import pytest
import zarr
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
    np.testing.assert_array_equal(zarr.open_group(saved, mode="r")["matrix"], ARRAYS["matrix"])


def test_overwrite_replaces_the_model_alone(saved):
    with pytest.raises(InputError, match="overwrite"):
        write_model(saved, {}, {})
    (saved / "notes.txt").write_text("mine")
    write_model(saved, {}, {"other": np.ones(1)}, overwrite=True)
    assert {path.name for path in saved.iterdir()} == {"zarr.json", "other", "notes.txt"}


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
    store = Failing(MemoryStore(), [None] * 4 + [OSError(errno.ENOSPC, "full")])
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


@pytest.mark.parametrize(
    ("file", "change", "words"),
    [
        ("matrix/zarr.json", {"shape": [10**6, 10**6]}, "exceed"),
        ("empty/zarr.json", {"shape": [0, 10**30]}, "exceed"),
        ("matrix/zarr.json", {"shape": [3, 2]}, "checksum"),
        ("matrix/zarr.json", {"shape": [1, 1]}, "larger than"),
        ("matrix/zarr.json", {"shape": [-2, -3]}, "plain numeric"),
        ("matrix/zarr.json", {"data_type": "object"}, "plain numeric"),
        ("zarr.json", {"members": ["../elsewhere"]}, "member"),
        ("zarr.json", {"attributes": {"kind": "another"}}, "checksum"),
        ("zarr.json", {"attributes": None}, "header"),
    ],
)
def test_altered_metadata_is_refused(saved, file, change, words):
    edit(saved / file, lambda m: m["attributes"].get("dlsddr", m).update(change))
    with pytest.raises(StoreError, match=words):
        read_model(saved)


def test_damaged_values_are_refused(saved):
    chunk = saved / "zeros/c/0"
    chunk.write_bytes(b"\x01" + chunk.read_bytes()[1:])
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
