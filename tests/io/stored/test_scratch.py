import io
import json

import numpy as np
import pytest
from zarr.storage import LocalStore

from dlsddr.core.spline.bins import Bins
from dlsddr.io.stored import groups
from dlsddr.io.stored.names import SCRATCH_PATH
from dlsddr.io.stored.scratch import Scratch, clear_other_scratch


@pytest.fixture
def scratch(tmp_path):
    groups.write_header(store := LocalStore(tmp_path), {"kind": "result", "members": []})
    return Scratch(store, "folder")


def test_values_come_back_with_their_types(scratch):
    bins = Bins(np.arange(3), np.ones((3, 2), np.int8), 4)
    value = [bins, {7: (np.float32(0.1), None, True)}, -np.inf, 2**70, "text", np.empty((0, 2))]
    scratch.put("value", value)
    assert repr(found := scratch.get("value")) == repr(value)
    assert found[0].keys.flags.writeable
    assert scratch.get("other") is None


def test_damage_anywhere_gives_nothing_or_the_true_value(scratch, tmp_path):
    scratch.put("value", (np.arange(5),))
    whole = (path := tmp_path / SCRATCH_PATH / "folder/value").read_bytes()
    for at in range(0, len(whole), 3):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert repr(scratch.get("value")) in ("None", repr((np.arange(5),)))


@pytest.mark.parametrize("kind", ["builtins:print", "os:mkdir", "dlsddr.core.cache:Path"])
def test_nothing_but_tuples_is_ever_made(kind, scratch):
    archive = io.BytesIO()
    np.savez(archive, outline=np.frombuffer(json.dumps([kind, "made"]).encode(), np.uint8))
    groups.write_bytes(scratch.store, f"{SCRATCH_PATH}/folder/value", archive.getvalue())
    assert scratch.get("value") is None


def test_other_work_is_cleared(scratch):
    other = Scratch(scratch.store, "other")
    scratch.put("value", 1), other.put("value", 2)
    assert clear_other_scratch(scratch.store, "folder")
    assert (scratch.get("value"), other.get("value")) == (1, None)
