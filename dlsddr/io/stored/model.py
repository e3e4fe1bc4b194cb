"""A fitted model as a Zarr 3 group: JSON attributes and plain numeric arrays."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.stores import Options, Target, explained, open_store
from dlsddr.io.stored import groups
from dlsddr.io.stored.names import MODEL_PATH, Record, migrate

MAX_ARRAYS = 4096
MAX_BYTES = 2**32
_MAX_DIMENSIONS = 8
_CHECKSUM_BYTES = 4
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
    record = _normalised(attrs, arrays)
    with explained(store):
        old = groups.inspect_target(store, "model")
        if old is not None and old.get("complete") and not overwrite:
            raise InputError(f"{store} already holds a model; pass overwrite=True to replace it.")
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
        if header is None or header.get("complete") is not True:
            raise StoreError(f"The model in {store} was not written to its end; make it again.")
        attrs = header.get("attributes")
        if not isinstance(attrs, dict) or len(header["members"]) > MAX_ARRAYS:
            raise StoreError(f"{store} is damaged: its header is not valid.")
        paths = [groups.join(path, name) for name in header["members"]]
        layouts = groups.for_each(lambda member: _read_layout(store, member), paths)
        if sum(layout.most_bytes for layout in layouts) > MAX_BYTES:
            raise StoreError(f"{store} is refused: its arrays would exceed 4 GiB.")
        values = groups.for_each(lambda layout: _read_values(store, layout), layouts)
    arrays = dict(zip(header["members"], values, strict=True))
    if digest_record((attrs, arrays)) != header.get("digest"):
        raise StoreError(f"{store} is damaged: the model does not match its checksum.")
    return migrate((attrs, arrays), header["format_version"])


def write_record(store: Store, path: str, record: Record) -> None:
    """Write a model at ``path``, over the model that may be there."""
    attrs, arrays = _normalised(*record)
    old = groups.read_header(store, path)
    stale = old["members"] if old else []
    header = {"kind": "model", "complete": False, "members": sorted({*stale, *arrays})}
    groups.write_header(store, header, path)
    groups.delete_members(store, stale, path)
    groups.for_each(lambda name: _write_array(store, path, name, arrays[name]), arrays)
    digest = digest_record((attrs, arrays))
    header |= {"complete": True, "members": sorted(arrays), "attributes": attrs, "digest": digest}
    groups.write_header(store, header, path)


def _write_array(store: Store, path: str, name: str, values: np.ndarray) -> None:
    # Uncompressed, so that a reader knows the size of what it is about to decode.
    stored = zarr.create_array(
        store,
        name=groups.join(path, name),
        shape=values.shape,
        dtype=values.dtype,
        chunks=tuple(max(size, 1) for size in values.shape),
        compressors=Crc32cCodec(),
        dimension_names=[f"{name}_{axis}" for axis in range(values.ndim)],
        config={"write_empty_chunks": True},
    )
    if values.size:
        stored[...] = values


def digest_record(record: Record) -> str:
    """A hash of a whole model. It guards the attributes, which Zarr's checksums do not."""
    attrs, arrays = _normalised(*record)
    digest = hashlib.sha256(json.dumps(attrs, sort_keys=True).encode())
    for name, values in sorted(arrays.items()):
        digest.update(json.dumps([name, values.dtype.name, values.shape]).encode())
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()


def _normalised(attrs: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Record:
    """The model as it will read back. Fails, before anything is written, if it would not."""
    plain = {name: np.asarray(values) for name, values in arrays.items()}
    for name, values in plain.items():
        if not groups.MEMBER_NAME.fullmatch(name) or name == "zarr.json":
            raise ValueError(f"{name!r} cannot name a stored array.")
        if values.dtype.name not in _DTYPES or values.ndim > _MAX_DIMENSIONS:
            raise ValueError(f"{name!r} is not a plain numeric array.")
        plain[name] = values.astype(values.dtype.newbyteorder("<"), copy=False)
    if len(plain) > MAX_ARRAYS or sum(values.nbytes for values in plain.values()) > MAX_BYTES:
        raise InputError(f"A stored model is limited to {MAX_ARRAYS} arrays and 4 GiB.")
    return json.loads(json.dumps(dict(attrs), sort_keys=True)), plain


class _Layout(NamedTuple):
    path: str
    shape: list[int]
    dtype: np.dtype

    @property
    def most_bytes(self) -> int:
        return math.prod(max(size, 1) for size in self.shape) * self.dtype.itemsize


def _read_layout(store: Store, path: str) -> _Layout:
    metadata = groups.read_metadata(store, path) or {}
    shape, dtype = metadata.get("shape"), metadata.get("data_type")
    if not (
        dtype in _DTYPES
        and isinstance(shape, list)
        and len(shape) <= _MAX_DIMENSIONS
        and all(type(size) is int and size >= 0 for size in shape)
    ):
        raise StoreError(f"{store} is damaged: {path} is not a plain numeric array.")
    return _Layout(path, shape, np.dtype(dtype).newbyteorder("<"))


def _read_values(store: Store, layout: _Layout) -> np.ndarray:
    """Decode one array here, so that no codec which a stranger's metadata names is ever run."""
    path, shape, dtype = layout
    if 0 in shape:
        return np.empty(shape, dtype)
    size = layout.most_bytes + _CHECKSUM_BYTES
    raw = groups.read_bytes(store, groups.join(path, "c", *"0" * len(shape)), limit=size)
    if raw is None or len(raw) != size:
        raise StoreError(f"{store} is damaged: the values of {path} are missing or cut short.")
    return np.frombuffer(raw, dtype, math.prod(shape)).reshape(shape).copy()
