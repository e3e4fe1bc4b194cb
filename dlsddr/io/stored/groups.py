"""What our Zarr groups share: a header that says what they are, and the care in replacing one.

The header is the attribute ``dlsddr`` of the group. It is written before anything else, so a
half-made group is known as ours, and its ``complete`` is set after everything else.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import zarr
from zarr.abc.store import RangeByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import MemoryStore, StorePath

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.stores import local_folder
from dlsddr.io.stored.names import FORMAT_VERSION

T = TypeVar("T")

MAX_METADATA_BYTES = 32 * 2**20
MEMBER_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,199}")
_SIDE_BY_SIDE = 16
_PLAN_KEYS = {
    *("job", "complete", "source", "settings", "checksum"),
    *("rows", "block_rows", "features", "weights", "grid"),
}
# What a local write of the header leaves behind when it is killed.
_UNFINISHED_HEADER = re.compile(r"zarr\.[0-9a-f]{32}\.partial")


def join(*parts: str) -> str:
    return "/".join(part for part in parts if part)


def read_bytes(store: Store, key: str, *, limit: int) -> bytes | None:
    """Read one object, or None if it is absent. No more than ``limit`` bytes are accepted."""
    buffer = sync(store.get(key, default_buffer_prototype(), RangeByteRequest(0, limit + 1)))
    if buffer is None:
        return None
    if len(buffer) > limit:
        raise StoreError(f"{store} is damaged: {key} is larger than {limit:,} bytes.")
    return buffer.to_bytes()


def write_bytes(store: Store, key: str, data: bytes) -> None:
    sync(store.set(key, default_buffer_prototype().buffer.from_bytes(data)))


def list_names(store: Store, path: str = "") -> list[str]:
    """The names directly under ``path``."""

    async def collect() -> list[str]:
        return [name async for name in store.list_dir(path) if name]

    return sync(collect())


def read_metadata(store: Store, path: str = "") -> dict[str, Any] | None:
    """The ``zarr.json`` of a node as plain data, so that it is checked before Zarr acts on it."""
    key = join(path, "zarr.json")
    raw = read_bytes(store, key, limit=MAX_METADATA_BYTES)
    if raw is None:
        return None
    try:
        metadata = json.loads(raw)
    except (ValueError, RecursionError):
        metadata = None
    if not isinstance(metadata, dict):
        raise StoreError(f"{store} is damaged: {key} is not valid Zarr metadata.")
    return metadata


def shared_header(store: Store) -> dict[str, Any]:
    """The header, for a worker that is about to write. A local path may be another disk there."""
    if (header := read_header(store)) is None:
        raise StoreError(
            f"A worker does not find {store}; the output must be on storage that all workers share."
        )
    return header


def read_header(store: Store, path: str = "") -> dict[str, Any] | None:
    """The header of the group at ``path``, or None if there is no group of ours."""
    attributes = (read_metadata(store, path) or {}).get("attributes")
    header = attributes.get("dlsddr") if isinstance(attributes, dict) else None
    if not isinstance(header, dict) or header.get("kind") not in ("model", "result"):
        return None
    version = header.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{store} has format version {version}, and this dlsddr reads up to version "
            f"{FORMAT_VERSION}; upgrade dlsddr."
        )
    members = header.get("members")
    lacks_plan = "plan_id" in header and not header.keys() >= _PLAN_KEYS
    if version not in range(1, FORMAT_VERSION + 1) or not isinstance(members, list) or lacks_plan:
        raise StoreError(f"{store} is damaged: its header is not valid.")
    if not all(isinstance(name, str) and MEMBER_NAME.fullmatch(name) for name in members):
        raise StoreError(f"{store} is damaged: its header names a member that cannot be one.")
    return header


def write_header(store: Store, header: dict[str, Any], path: str = "") -> None:
    """Create the group at ``path``, or replace its metadata, in one atomic write."""
    _write_metadata(store, path, {"zarr_format": 3, "node_type": "group"}, {}, header)


def update_header(
    store: Store, header: dict[str, Any], attrs: Any = None, metadata: Any = None
) -> None:
    """Replace the root's header, and any ``attrs`` and other ``metadata`` that are given."""
    metadata = metadata or read_metadata(store) or {}
    _write_metadata(store, "", metadata, metadata["attributes"] if attrs is None else attrs, header)


def _write_metadata(
    store: Store, path: str, metadata: dict[str, Any], attrs: dict[str, Any], header: dict[str, Any]
) -> None:
    attributes = {**attrs, "dlsddr": {"format_version": FORMAT_VERSION, **header}}
    text = json.dumps({**metadata, "attributes": attributes}, indent=2, sort_keys=True)
    write_bytes(store, join(path, "zarr.json"), text.encode())


def as_json(value: Any) -> Any:
    """``value`` as it reads back from JSON: arrays become lists, and other objects text."""
    text = json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    return json.loads(text)


def inspect_target(store: Store, kind: str) -> dict[str, Any] | None:
    """The header of the ``kind`` of ours in ``store``; None if it is vacant; else a refusal."""
    header = read_header(store)
    if header is not None and header["kind"] == kind:
        return header
    is_file = (path := local_folder(store)) is not None and path.is_file()
    if header is None and not is_file and all(map(_UNFINISHED_HEADER.fullmatch, list_names(store))):
        return None
    raise InputError(
        f"{store} holds something that is not a dlsddr {kind}, and is never replaced; "
        "choose another path."
    )


def delete_members(store: Store, names: Iterable[str], path: str = "") -> None:
    """Delete members by name, so that whatever else someone put in the folder stays."""
    for_each(lambda name: sync(store.delete_dir(join(path, name))), names)


def for_each(request: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Make small requests side by side, as an object store answers each one slowly."""
    with ThreadPoolExecutor(_SIDE_BY_SIDE) as pool:
        return list(pool.map(request, items))


def together(*requests: Callable[[], Any]) -> list[Any]:
    return for_each(lambda request: request(), requests)


@contextmanager
def drafted(store: Store) -> Iterator[Store]:
    """Yield a store in memory, whose members are then written to ``store`` all at once.

    Zarr itself makes a dozen requests in turn for each array that it creates.
    """
    objects: dict[str, Any] = {}
    yield MemoryStore(objects)
    for_each(lambda key: sync(store.set(key, objects[key])), objects.keys() - {"zarr.json"})


def metadata_below(store: Store, paths: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return that of each node at or below the ``paths``, by its path."""
    found: dict[str, dict[str, Any]] = {}
    while paths := list(paths):
        read = zip(paths, for_each(lambda path: read_metadata(store, path), paths), strict=True)
        found |= (nodes := {path: metadata for path, metadata in read if metadata})
        parents = [path for path in nodes if nodes[path].get("node_type") == "group"]
        listed = zip(parents, for_each(lambda path: list_names(store, path), parents), strict=True)
        paths = [join(path, name) for path, names in listed for name in {*names} - {"zarr.json"}]
    return found


def writable_array(store: Store, path: str, metadata: Any) -> Any:
    """Open an array whose ``metadata`` is known, with no request."""
    # Or a chunk of fill values is left out, and looks like one that was never written.
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, path), config))
