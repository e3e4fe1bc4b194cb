"""The models of many groups, some to a pack, as an object store charges for each object.

A pack is stored as a model is. It has two arrays of bytes: an ``index`` in JSON, with the
attributes and the layouts of each model, and their arrays one after another.
"""

import json
from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np
from zarr.abc.store import Store

from dlsddr.errors import StoreError
from dlsddr.io.storage.stores import explained
from dlsddr.io.stored import groups
from dlsddr.io.stored.model import checked_layout, normalised, read_record, write_record
from dlsddr.io.stored.names import MODEL_PATH, Record, migrate

_NAMES = "groups"


def _as_bytes(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value, sort_keys=True).encode(), np.uint8)


def pack(records: Sequence[Record | None]) -> Record:
    """A group with no model has None."""
    index: list[Any] = []
    parts = [b""]
    for record in records:
        attrs, arrays = normalised(*record) if record else (None, {})
        index.append([attrs, [[name, a.dtype.name, a.shape] for name, a in arrays.items()]])
        parts += [a.tobytes() for a in arrays.values()]
    return {}, {"index": _as_bytes(index), "bytes": np.frombuffer(b"".join(parts), np.uint8)}


def write_pack(store: Store, number: int, packed: Record) -> None:
    with explained(store):
        write_record(store, f"{MODEL_PATH}/{number}", packed)


def write_contents(
    store: Store, by: str, index: dict[str, list[Any]], attrs: dict[str, Any]
) -> None:
    """Vouch for the packs.

    The ``index`` has the groups' "names", and the places among them of those that are "fitted" and
    of the "firsts" of each pack.
    """
    contents = {"index": _as_bytes(index)}
    write_record(store, f"{MODEL_PATH}/{_NAMES}", ({}, contents))
    members = [_NAMES, *map(str, range(len(index["firsts"])))]
    header = {"kind": "model", "complete": True, "members": members, "attributes": attrs, "by": by}
    groups.write_header(store, header, MODEL_PATH)


class Packs:
    """Reads them as they are asked for, and keeps the last. What it reads is untrusted."""

    def __init__(self, store: Store, header: dict[str, Any]) -> None:
        self._store, self._version = store, header["format_version"]
        self.by, self.attrs = header["by"], header["attributes"]
        self.digest = self.attrs.get("digest")
        try:
            contents = json.loads(self._read(_NAMES)["index"].tobytes())
            self.names, self._firsts = list(contents["names"]), list(map(int, contents["firsts"]))
            self.fitted = [range(len(self.names))[place] for place in contents["fitted"]]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise self._damaged() from None
        self._last: tuple[int, list[Record | None]] = -1, []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": (-1, []), "names": [], "fitted": []}

    def record(self, place: int) -> Record | None:
        """Return the model of the group at a ``place`` among the `names`, if it has one."""
        number = bisect_right(self._firsts, place) - 1
        try:
            if (last := self._last)[0] != number:
                last = self._last = number, self._unpack(self._read(str(number)))
            return last[1][place - self._firsts[number]]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise self._damaged() from None

    def _read(self, name: str) -> dict[str, np.ndarray]:
        with explained(self._store):
            path = f"{MODEL_PATH}/{name}"
            return read_record(self._store, path, groups.read_header(self._store, path))[1]

    def _unpack(self, packed: dict[str, np.ndarray]) -> list[Record | None]:
        records, data, start = [], packed["bytes"], 0
        for attrs, entries in json.loads(packed["index"].tobytes()):
            arrays = {}
            for name, shape, dtype in (checked_layout(self._store, entry) for entry in entries):
                size = int(np.prod(shape, dtype=object)) * dtype.itemsize
                arrays[name] = (
                    data[start : (start := start + size)].copy().view(dtype).reshape(shape)
                )
            records.append(attrs and migrate((attrs, arrays), self._version))
        return records

    def _damaged(self) -> StoreError:
        return StoreError(f"{self._store} is damaged: a pack of its models is not valid.")


def open_packs(store: Store) -> Packs | None:
    """Return None unless ``store`` is a result that has a model for each group."""
    with explained(store):
        if "by" not in (groups.read_header(store) or {}):
            return None
        header = groups.read_header(store, MODEL_PATH)
    if header is None or "by" not in header or not isinstance(header.get("attributes"), dict):
        raise StoreError(f"The models in {store} were not written to their end; make them again.")
    return Packs(store, header)
