"""Open a path, a URL or a Zarr store, as a store that outlasts passing faults."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import dask
import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.faults import explained, is_missing_bucket, is_passing
from dlsddr.io.storage.paths import absolute, is_local
from dlsddr.io.storage.secrets import redact, remember_secrets

__all__ = ["Options", "Target", "explained", "filesystem", "open_store", "redact"]

Target = str | os.PathLike[str] | Store
Options = Mapping[str, Any] | None
T = TypeVar("T")

# A store that has never answered is more likely misspelt than down.
FIRST_CONTACT_SECONDS = 5.0
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
_CLOUD_OPTIONS = {
    *("anon", "key", "secret", "token", "endpoint_url", "profile", "project", "region_name"),
    *("requester_pays", "config_kwargs", "s3_additional_kwargs", "use_ssl", "verify"),
}
# One connection or one archive cannot serve many writers.
_UNSAFE = {"ftp", "zip", "tar", "github", "git"}
_METADATA = "zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"
_ABSENT = (FileNotFoundError, IsADirectoryError, NotADirectoryError)


def filesystem(
    url: str | os.PathLike[str], storage_options: Options = None
) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the fsspec file system of a path or URL, and the path within it."""
    url = os.fspath(url)
    remember_secrets(storage_options)
    protocol = url.partition("://")[0]
    # A job's options serve all of its stores, of which some may be local.
    if is_local(url):
        return LocalFileSystem(), fsspec.core.strip_protocol(url if "://" in url else absolute(url))
    try:
        with explained(url):
            return fsspec.url_to_fs(url, **_options_for(url, storage_options))
    except ImportError as error:
        cure = f"install dlsddr's {_EXTRAS[protocol]!r} extra" if protocol in _EXTRAS else error
        raise InputError(f"{redact(url)} needs a package that is missing: {cure}.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{redact(url)} cannot be opened: {redact(error)}.") from None


def _options_for(url: str, storage_options: Options) -> dict[str, Any]:
    """A job's options serve all of its stores, so each takes only those that can be its own."""
    options, protocol = dict(storage_options or {}), url.partition("://")[0]
    if protocol in ("http", "https", "ftp"):
        client = dict(options.pop("client_kwargs", {}))
        kept = {key: value for key, value in options.items() if key not in _CLOUD_OPTIONS}
        client = {key: value for key, value in client.items() if key not in _CLOUD_OPTIONS}
        return kept | ({"client_kwargs": client} if client else {})
    if protocol in _EXTRAS:
        options.pop("headers", None)
    return options


def require_writable(url: str, *, as_store: bool = False) -> None:
    protocol = url.partition("://")[0] if "://" in url else ""
    if "::" in protocol or protocol in ("http", "https") or (as_store and protocol in _UNSAFE):
        raise InputError(
            f"{redact(url)} cannot be an output, as writes there are not safe: "
            "give a folder, or the plain URL of an object store."
        )


def open_store(target: Target, storage_options: Options = None, *, read_only: bool) -> Store:
    """Open ``target`` as a Zarr store that retries passing faults and explains lasting ones.

    Nothing is read or created yet. Requests are retried for ``dlsddr.retry-seconds`` of Dask's
    configuration, which the store takes with it to the workers.
    """
    if isinstance(target, RetryingStore):
        return target.with_read_only(read_only)
    if isinstance(target, Store):
        if target.read_only and not read_only:
            raise InputError(f"The store {redact(target)} is read-only.")
        inner, name = target, str(target)
    elif isinstance(target, str | os.PathLike):
        name = os.fspath(target)
        if not name:
            raise InputError("The path is empty.")
        if not read_only:
            require_writable(name, as_store=True)
        fs, path = filesystem(name, storage_options)
        if isinstance(fs, LocalFileSystem):
            inner = LocalStore(path, read_only=read_only)
        else:
            options = _options_for(name, storage_options)
            if name.startswith(("s3://", "s3a://")):  # or s3fs asks for each object's size first
                options.setdefault("max_concurrency", 1)
            # Zarr would take a missing bucket for a missing key, so absence is judged here.
            inner = FsspecStore.from_url(name, options, read_only=read_only, allowed_exceptions=())
    else:
        raise InputError(f"Expected a path, a URL or a Zarr store, not {type(target).__name__}.")
    return RetryingStore(inner, name=redact(name), patience=retry_seconds(), read_only=read_only)


def retry_seconds() -> float:
    return float(dask.config.get("dlsddr.retry-seconds", 120))


def local_folder(store: Store) -> Path | None:
    """Where on this machine's disk ``store`` is, if it is there."""
    inner = store.inner if isinstance(store, RetryingStore) else store
    return inner.root if isinstance(inner, LocalStore) else None


def is_remote(store: Store) -> bool:
    return isinstance(store.inner if isinstance(store, RetryingStore) else store, FsspecStore)


def is_icechunk(store: Store) -> bool:
    inner = store.inner if isinstance(store, RetryingStore) else store
    return type(inner).__module__.startswith("icechunk")


class RetryingStore(Store):
    """A Zarr store in front of another. Every request is idempotent, so any may be repeated.

    A read-only one asks for each node's metadata once, however often Zarr and xarray want it.
    """

    supports_writes = True
    supports_deletes = True
    supports_listing = True

    def __init__(self, inner: Store, *, name: str, patience: float, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self.inner = inner
        # A writable local store makes its folder when it is merely read.
        self._reader = inner.with_read_only(True) if type(inner) is LocalStore else inner
        self.name = name
        self.patience = patience
        self.has_answered = False
        self._metadata: dict[str, Buffer | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_metadata": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _metadata={})  # Earlier versions pickled no such attribute.

    def with_read_only(self, read_only: bool = False) -> "RetryingStore":
        inner = self.inner
        if inner.read_only and not read_only:
            inner = inner.with_read_only(False)
        twin = RetryingStore(inner, name=self.name, patience=self.patience, read_only=read_only)
        twin.has_answered = self.has_answered
        return twin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RetryingStore) and self.inner == other.inner

    def __repr__(self) -> str:
        return self.name

    async def _request(self, send: Callable[[], Awaitable[T]]) -> T:
        patience = self.patience
        if not self.has_answered:
            patience = min(patience, FIRST_CONTACT_SECONDS)
        deadline, pause = time.monotonic() + patience, 0.05
        with explained(self.name):
            while True:
                try:
                    answer = await send()
                except Exception as error:
                    if not is_passing(error) or time.monotonic() + pause > deadline:
                        raise
                else:
                    self.has_answered = True
                    return answer
                await asyncio.sleep(pause)
                pause = min(2 * pause, 5.0)

    async def _request_or(self, absent: T, send: Callable[[], Awaitable[T]]) -> T:
        async def tolerant() -> T:
            try:
                return await send()
            except _ABSENT as error:
                if is_missing_bucket(error):
                    raise
                return absent

        return await self._request(tolerant)

    async def _listing(self, start: Callable[[], AsyncIterator[str]]) -> AsyncIterator[str]:
        async def collect() -> tuple[str, ...]:
            if isinstance(self.inner, FsspecStore):
                self.inner.fs.invalidate_cache()  # Other processes write here too.
            return tuple([key async for key in start()])

        nothing: tuple[str, ...] = ()
        for key in await self._request_or(nothing, collect):
            yield key

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if isinstance(byte_range, RangeByteRequest) and not byte_range.start and is_icechunk(self):
            # It fails at a range that ends past its object.
            whole = await self.get(key, prototype)
            return None if whole is None else whole[: byte_range.end]
        is_kept = self.read_only and byte_range is None and key.endswith(_METADATA)
        if is_kept and key in self._metadata:
            return self._metadata[key]
        found = await self._request_or(None, lambda: self._reader.get(key, prototype, byte_range))
        return self._metadata.setdefault(key, found) if is_kept else found

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def getsize(self, key: str) -> int:
        size = await self._request_or(-1, lambda: self._reader.getsize(key))
        if size < 0:
            raise FileNotFoundError(key)
        return size

    async def exists(self, key: str) -> bool:
        return await self._request_or(False, lambda: self._reader.exists(key))

    async def set(self, key: str, value: Buffer) -> None:
        self._refuse_if_read_only()
        await self._request(lambda: self.inner.set(key, value))

    async def delete(self, key: str) -> None:
        self._refuse_if_read_only()
        await self._request_or(None, lambda: self.inner.delete(key))
        # Not `exists`, which takes a bare folder for a key.
        if isinstance(self.inner, FsspecStore) and await self.get(key, default_buffer_prototype()):
            raise self._not_deleted(key)

    async def delete_dir(self, prefix: str) -> None:
        self._refuse_if_read_only()
        if isinstance(self.inner, FsspecStore):
            self.inner.fs.invalidate_cache()
        await self._request_or(None, lambda: self.inner.delete_dir(prefix))
        # S3 answers a bulk delete with 200 even if it kept some keys, and s3fs looks no further.
        if isinstance(self.inner, FsspecStore):
            for key in [key async for key in self.list_prefix(f"{prefix}/")]:
                await self.delete(key)

    def _not_deleted(self, key: str) -> StoreError:
        return StoreError(
            f"{self.name} did not delete {key}; check the right to delete, and run again."
        )

    def list(self) -> AsyncIterator[str]:
        return self._listing(self.inner.list)

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._listing(lambda: self.inner.list_prefix(prefix))

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._listing(lambda: self.inner.list_dir(prefix))

    def _refuse_if_read_only(self) -> None:
        if self.read_only:
            raise StoreError(f"{self.name} was opened read-only.")
