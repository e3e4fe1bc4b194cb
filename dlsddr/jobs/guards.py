"""Refuse to resume another job's result, and to overwrite the input."""

import hashlib
import os
import pickle
from contextlib import suppress
from typing import Any

import cloudpickle
from zarr.abc.store import Store
from zarr.storage import FsspecStore

from dlsddr.errors import InputError
from dlsddr.io.storage.files import File
from dlsddr.io.storage.listing import is_zarr_node, would_list
from dlsddr.io.storage.paths import address, canonical
from dlsddr.io.storage.stores import (
    Options,
    RetryingStore,
    filesystem,
    is_icechunk,
    local_folder,
    redact,
)
from dlsddr.jobs.inputs import Inputs

# The first release stored this where none was given, and the same command must resume its jobs.
_FIRST_SAMPLE_SIZE = 100_000


def refuse_to_resume(store: Store, reason: str) -> InputError:
    return InputError(
        f"{store} holds a result made {reason}; "
        "choose another output, or replace it with --overwrite (overwrite=True)."
    )


def require_plain_store(store: Store) -> None:
    if is_icechunk(store):
        raise InputError(
            "An Icechunk store cannot be a job's output, as it keeps nothing until a commit: "
            "write to a plain Zarr store, and copy the result with icechunk.xarray.to_icechunk."
        )


def require_same_job(
    store: Store, header: dict[str, Any], job: str, *, applies_model: bool
) -> None:
    if header["job"] != job:
        raise refuse_to_resume(store, f"by the {header['job']} job")
    if ("model" in header["settings"]) != applies_model:
        raise refuse_to_resume(store, "with another model")


def require_same_settings(
    store: Store, stored: dict[str, Any], settings: dict[str, Any], defaults: dict[str, Any]
) -> None:
    stored = defaults | stored  # a version without a parameter did what its default does
    if stored["sample_size"] == _FIRST_SAMPLE_SIZE and settings["sample_size"] is None:
        stored["sample_size"] = None
    changed = [name for name in settings if stored[name] != settings[name]]
    if changed:
        changes = ", ".join(f"{n}={stored[n]!r} and not {settings[n]!r}" for n in changed)
        raise refuse_to_resume(store, f"with other settings ({changes})")


def require_same_outline(store: Store, header: dict[str, Any], inputs: Inputs) -> None:
    for name, value in ({"by": None} | inputs.outline()).items():
        if (stored := header.get(name)) != value:
            raise refuse_to_resume(store, f"from other input ({name}: {stored}, not {value})")


def require_input_elsewhere(store: Store, source: Any, storage_options: Options) -> None:
    if isinstance(source, str | os.PathLike):
        fs, path = filesystem(source, storage_options)
        _require_outside(store, address(fs, path))
        _require_unlisted(str(store), f"{place_of_store(store)}/zarr.json", source, storage_options)
    elif isinstance(source, Store):
        _require_outside(store, place_of_store(source))


def require_another_store(store: Store, previous: Any) -> None:
    if f"{place_of_store(previous)}/".startswith(f"{place_of_store(store)}/"):
        raise InputError(
            f"The output {store} is the previous result, whose ids a killed job would then lose; "
            "choose another output."
        )


def _require_unlisted(name: str, place: str, source: Any, storage_options: Options) -> None:
    fs, path = filesystem(source, storage_options)
    if would_list(address(fs, path), place) and not is_zarr_node(File(fs, path, redact(source))):
        raise InputError(
            f"The output {name} would become part of the input {redact(source)}; "
            "choose an output outside it."
        )


def require_not_the_input(
    file: Any, storage_options: Options, source: Any, source_options: Options
) -> None:
    if isinstance(source, str | os.PathLike):
        place = address(*filesystem(file, storage_options))
        if place == address(*filesystem(source, source_options)):
            raise InputError(f"The output {redact(file)} is the input; choose another output.")
        _require_unlisted(redact(file), place, source, source_options)


def place_of(source: Any, storage_options: Options) -> str | None:
    """Return where an input lies, whatever the working folder, and with no secret."""
    if not isinstance(source, str | os.PathLike):
        return None
    return redact(address(*filesystem("/dev/stdin" if source == "-" else source, storage_options)))


def require_not_its_input(file: Any, storage_options: Options, header: dict[str, Any]) -> None:
    """Refuse to replace a file of the input from which a result was made."""
    fs, path = filesystem(file, storage_options)
    place, given = redact(address(fs, path)), header["source"]
    # The input may have moved with its result, and older results know only its name as given.
    named = given if "://" in given else canonical(given)
    for source in filter(None, (header.get("source_place"), named)):
        if (place == source or would_list(source, place)) and fs.exists(path):
            raise InputError(f"{redact(file)} is the job's own input; choose another output.")


def digest_of(file: Any, storage_options: Options) -> str | None:
    fs, path = filesystem(file, storage_options)
    if not fs.isfile(path):
        return None
    with File(fs, path, redact(file)).open(in_order=True) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]


def require_vacant(file: Any, storage_options: Options) -> None:
    fs, path = filesystem(file, storage_options)
    if fs.exists(path):
        raise InputError(
            f"{redact(file)} exists; choose another output, or replace it with --overwrite "
            "(overwrite=True)."
        )


def require_graph_elsewhere(store: Store, inputs: Inputs, source: Any) -> None:
    """Lazy input may read from the very result that is about to be replaced."""
    finder = _StoreFinder()
    coords = None if inputs.grid is None else inputs.grid.coords
    finder.search((inputs.points, inputs.weights, coords, source))
    for found in finder.stores:
        _require_outside(store, place_of_store(found))


def _require_outside(store: Store, place: str) -> None:
    if f"{place}/".startswith(f"{place_of_store(store)}/"):
        raise InputError(f"The output {store} is, or holds, the input; choose another output.")


def place_of_store(store: Store) -> str:
    if (folder := local_folder(store)) is not None:
        return canonical(folder)
    if isinstance(store, RetryingStore):
        return place_of_store(store.inner)
    if isinstance(store, FsspecStore):
        return address(getattr(store.fs, "sync_fs", store.fs), store.path)
    return str(store)


class _StoreFinder(cloudpickle.Pickler):
    """Pickling is the one walk that reaches everything in a graph. The bytes are dropped."""

    def __init__(self) -> None:
        super().__init__(self, protocol=5, buffer_callback=lambda _: None)
        self.stores: list[Store] = []

    def write(self, data: bytes) -> None:
        pass

    def persistent_id(self, obj: object) -> int | None:
        if isinstance(obj, Store):
            self.stores.append(obj)
            return 0
        return None

    def search(self, obj: object) -> None:
        # Threads accept graphs that cannot be pickled; the check of the paths then stands alone.
        with suppress(TypeError, pickle.PicklingError):
            self.dump(obj)
