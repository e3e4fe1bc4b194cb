"""A fitted model as a Zarr 3 group: JSON attributes, and plain numeric arrays packed into one.

A model has dozens of arrays, and an object store charges for each request.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.stores import Options, Target, explained, open_store
from dlsddr.io.stored import groups
from dlsddr.io.stored.names import MODEL_PATH, Record, migrate

MAX_ARRAYS = 4096
MAX_BYTES = 2**32
_MAX_DIMENSIONS = 8
_CHECKSUM_BYTES = 4
_PACKED, _MOST_CHUNK_BYTES = "packed", 2**24
_DTYPES = (
    *("bool", "float16", "float32", "float64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)


def write_model(
    target: Target,
    attrs: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    *,
    storage_options: Options = None,
    overwrite: bool = False,
) -> None:
    """Store a model. A whole one is replaced only if ``overwrite``, and anything else never."""
    store = open_store(target, storage_options, read_only=False)
    record = normalised(attrs, arrays)
    with explained(store):
        old = groups.inspect_target(store, "model")
        if old is not None and old.get("complete") and not overwrite:
            raise InputError(f"{store} already holds a model; pass overwrite=True to replace it.")
        stale = old["members"] if old else []
        members = sorted({*stale, _PACKED})
        groups.write_header(store, {"kind": "model", "complete": False, "members": members})
        groups.delete_members(store, stale)
        write_record(store, "", record)


def read_model(target: Target, *, storage_options: Options = None) -> Record:
    """Read ``(attrs, arrays)`` from a stored model, or from the model inside a result."""
    store = open_store(target, storage_options, read_only=True)
    with explained(store):
        path, header = "", groups.read_header(store)
        if header is None:
            raise InputError(f"There is no dlsddr model or result at {store}.")
        if header["kind"] == "result":
            path, header = MODEL_PATH, groups.read_header(store, MODEL_PATH)
    return read_record(store, path, header)


def read_record(store: Store, path: str, header: dict[str, Any] | None) -> Record:
    """Read the model at ``path``, which has that ``header``."""
    with explained(store):
        if header is None or header.get("complete") is not True:
            raise StoreError(f"The model in {store} was not written to its end; make it again.")
        attrs, layouts = header.get("attributes"), _layouts(store, path, header)
        if not isinstance(attrs, dict):
            raise StoreError(f"{store} is damaged: its header is not valid.")
        if sum(layout.most_bytes for layout in layouts) > MAX_BYTES:
            raise StoreError(f"{store} is refused: its arrays would exceed 4 GiB.")
        arrays = {name: np.empty(shape, dtype) for name, shape, dtype in layouts}
        if header["format_version"] > 3:
            _read_packed(store, groups.join(path, _PACKED), list(arrays.values()))
        else:
            groups.for_each(lambda name: _read_own(store, path, name, arrays[name]), arrays)
    if digest_record((attrs, arrays)) != header.get("digest"):
        raise StoreError(f"{store} is damaged: the model does not match its checksum.")
    return migrate((attrs, arrays), header["format_version"])


def write_record(store: Store, path: str, record: Record) -> None:
    """Write a model at ``path``, where there is none. The header, which vouches for it, is last."""
    attrs, arrays = normalised(*record)
    arrays = dict(sorted(arrays.items()))
    _write_packed(store, groups.join(path, _PACKED), list(arrays.values()))
    header = {"kind": "model", "complete": True, "members": [_PACKED], "attributes": attrs}
    header["arrays"] = [[name, values.dtype.name, values.shape] for name, values in arrays.items()]
    groups.write_header(store, header | {"digest": digest_record((attrs, arrays))}, path)


class _Packing:
    """The bytes of some arrays, one after another, in chunks of one length."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self._bytes = [np.ascontiguousarray(a).reshape(-1).view(np.uint8) for a in arrays]
        total = sum(map(len, self._bytes))
        self.count = math.ceil(total / _MOST_CHUNK_BYTES)
        self.length = math.ceil(total / self.count) if total else 1

    def pairs(self, number: int, chunk: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each part of the arrays that is in chunk ``number``, and its place in ``chunk``."""
        start = -number * self.length
        for values in self._bytes:
            low, high = max(start, 0), min(start + len(values), self.length)
            if low < high:
                yield values[low - start : high - start], chunk[low:high]
            start += len(values)


def _write_packed(store: Store, path: str, arrays: Sequence[np.ndarray]) -> None:
    packing = _Packing(arrays)
    # Uncompressed, so that a reader knows the size of what it is about to decode.
    metadata = zarr.create_array(
        draft := MemoryStore(),
        shape=(packing.count * packing.length,),
        dtype=np.uint8,
        chunks=(packing.length,),
        compressors=Crc32cCodec(),
        dimension_names=["byte"],
    ).metadata
    stored = groups.writable_array(store, path, metadata)

    def write(number: int) -> None:
        chunk = np.zeros(packing.length, np.uint8)
        for values, place in packing.pairs(number, chunk):
            place[:] = values
        stored.blocks[number] = chunk

    text = json.dumps(groups.read_metadata(draft), indent=2)
    groups.write_bytes(store, f"{path}/zarr.json", text.encode())
    groups.for_each(write, range(packing.count))


def digest_record(record: Record) -> str:
    """A hash of a whole model. It guards the attributes, which Zarr's checksums do not."""
    attrs, arrays = normalised(*record)
    digest = hashlib.sha256(json.dumps(attrs, sort_keys=True).encode())
    for name, values in sorted(arrays.items()):
        digest.update(json.dumps([name, values.dtype.name, values.shape]).encode())
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def normalised(attrs: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Record:
    """The model as it will read back. Fails, before anything is written, if it would not."""
    plain = {name: np.asarray(values) for name, values in arrays.items()}
    for name, values in plain.items():
        if not _is_name(name):
            raise ValueError(f"{name!r} cannot name a stored array.")
        if values.dtype.name not in _DTYPES or values.ndim > _MAX_DIMENSIONS:
            raise ValueError(f"{name!r} is not a plain numeric array.")
        plain[name] = values.astype(values.dtype.newbyteorder("<"), copy=False)
    if len(plain) > MAX_ARRAYS or sum(values.nbytes for values in plain.values()) > MAX_BYTES:
        raise InputError(f"A stored model is limited to {MAX_ARRAYS} arrays and 4 GiB.")
    return json.loads(json.dumps(dict(attrs), sort_keys=True)), plain


class _Layout(NamedTuple):
    name: str
    shape: list[int]
    dtype: np.dtype

    @property
    def most_bytes(self) -> int:
        return math.prod(max(size, 1) for size in self.shape) * self.dtype.itemsize


def _layouts(store: Store, path: str, header: dict[str, Any]) -> list[_Layout]:
    """Up to format 3, each array was a member with metadata of its own."""

    def of_member(name: str) -> list[Any]:
        metadata = groups.read_metadata(store, groups.join(path, name)) or {}
        return [name, metadata.get("data_type"), metadata.get("shape")]

    is_packed = header["format_version"] > 3
    entries = header.get("arrays" if is_packed else "members")
    if not isinstance(entries, list) or len(entries) > MAX_ARRAYS:
        raise StoreError(f"{store} is damaged: its header is not valid.")
    entries = entries if is_packed else groups.for_each(of_member, entries)
    return [checked_layout(store, entry) for entry in entries]


def checked_layout(store: Store, entry: Any) -> _Layout:
    match entry:
        case [str(name), dtype, list(shape)] if (
            _is_name(name)
            and dtype in _DTYPES
            and len(shape) <= _MAX_DIMENSIONS
            and all(type(size) is int and size >= 0 for size in shape)
        ):
            return _Layout(name, shape, np.dtype(dtype).newbyteorder("<"))
    raise StoreError(f"{store} is damaged: {entry!s:.100} is not a plain numeric array.")


def _is_name(name: str) -> bool:
    return bool(groups.MEMBER_NAME.fullmatch(name)) and name != "zarr.json"


def _read_packed(store: Store, path: str, arrays: Sequence[np.ndarray]) -> None:
    packing = _Packing(arrays)

    def read(number: int) -> None:
        chunk = _read_chunk(store, f"{path}/c/{number}", packing.length)
        for values, place in packing.pairs(number, chunk):
            values[:] = place

    groups.for_each(read, range(packing.count))


def _read_own(store: Store, path: str, name: str, values: np.ndarray) -> None:
    if values.size:
        key = groups.join(path, name, "c", *"0" * values.ndim)
        values.reshape(-1).view(np.uint8)[:] = _read_chunk(store, key, values.nbytes)


def _read_chunk(store: Store, key: str, size: int) -> np.ndarray:
    """Decode it here, so that no codec which a stranger's metadata names is ever run."""
    raw = groups.read_bytes(store, key, limit=size + _CHECKSUM_BYTES)
    if raw is None or len(raw) != size + _CHECKSUM_BYTES:
        raise StoreError(f"{store} is damaged: {key} is missing or cut short.")
    return np.frombuffer(raw, np.uint8, size)
