"""What an unfinished job has worked out so far, beside its result.

A value is any nesting of arrays, numbers, lists, dictionaries and the named tuples of `core`. It is
kept as an NPZ archive, which has checksums, with its outline as JSON. Nothing is ever unpickled.
"""

import io
import json
import sys
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync

from dlsddr.io.storage.stores import explained, local_folder
from dlsddr.io.stored import groups
from dlsddr.io.stored.names import SCRATCH_PATH


@dataclass(frozen=True)
class Scratch:
    """The values of one piece of work, which the ``folder``'s name identifies."""

    store: Store
    folder: str

    def put(self, name: str, value: Any) -> None:
        self.put_archive(name, archived(value))

    def put_archive(self, name: str, archive: bytes) -> None:
        with explained(self.store):
            if local_folder(self.store):  # which may be on another disk for a worker
                groups.shared_header(self.store)
            groups.write_bytes(self.store, self._key(name), archive)

    def get(self, name: str) -> Any:
        """Return the value, or None if it is absent or damaged."""
        with explained(self.store):
            found = sync(self.store.get(self._key(name), default_buffer_prototype()))
        try:
            with np.load(io.BytesIO(found.to_bytes() if found else b"")) as arrays:
                return _rebuild(json.loads(arrays["outline"].tobytes()), arrays)
        except (EOFError, ValueError, TypeError, LookupError, RuntimeError, zipfile.BadZipFile):
            return None

    def _key(self, name: str) -> str:
        return groups.join(SCRATCH_PATH, self.folder, name)


def clear_scratch(store: Store) -> None:
    with explained(store):
        groups.delete_members(store, [SCRATCH_PATH])


def clear_other_scratch(store: Store, folder: str) -> bool:
    """Delete all work but that in ``folder``, and tell whether there is any of that."""
    with explained(store):
        found = set(groups.list_names(store, SCRATCH_PATH))
        groups.delete_members(store, found - {folder}, SCRATCH_PATH)
    return folder in found


def archived(value: Any) -> bytes:
    arrays: list[np.ndarray] = []
    outline, archive = json.dumps(_outline(value, arrays)).encode(), io.BytesIO()
    np.savez(archive, *arrays, outline=np.frombuffer(outline, np.uint8))
    return archive.getvalue()


def _outline(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        arrays.append(np.asarray(value))
        return ["array" if isinstance(value, np.ndarray) else "scalar", len(arrays) - 1]
    if isinstance(value, tuple | list | dict):
        items, kind = value.items() if isinstance(value, dict) else value, type(value)
        return [f"{kind.__module__}:{kind.__name__}", *(_outline(item, arrays) for item in items)]
    return value


def _rebuild(outline: Any, arrays: Any) -> Any:
    if not isinstance(outline, list):
        return outline
    (module, _, name), items = outline[0].partition(":"), outline[1:]
    if not name:
        return arrays[f"arr_{items[0]}"][... if module == "array" else ()]
    values = [_rebuild(item, arrays) for item in items]
    if module == "builtins":
        return {"tuple": tuple, "list": list, "dict": dict}[name](values)
    kind = vars(sys.modules[module])[name]
    if not (module.startswith("dlsddr.core.") and issubclass(kind, tuple)):
        raise TypeError(f"{outline[0]} is no part of a fit.")
    return kind(*values)
