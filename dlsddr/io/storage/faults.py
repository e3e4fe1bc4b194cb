"""Tell the faults of a store apart: which will pass, and what to say about the others."""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.secrets import redact

# Cloud clients are optional, so their exceptions are known by name.
_CONNECTION_FAULTS = {
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteRead",
    "IncompleteReadError",
    "ResponseParserError",
    "TimeoutError",
}
_CERTIFICATE_FAULTS = {"SSLCertVerificationError", "ClientConnectorCertificateError"}
_NO_CREDENTIALS = {"NoCredentialsError", "PartialCredentialsError", "DefaultCredentialsError"}
_STORAGE_CLIENTS = {"aiobotocore", "aiohttp", "botocore", "gcsfs", "google", "obstore", "s3fs"}
_PASSING_ERRNOS = {errno.EAGAIN, errno.EBUSY, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.ESTALE}
_PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_NO_BUCKET = re.compile(r"NoSuchBucket|bucket does not exist", re.I)
_FULL = re.compile(r"No space left|QuotaExceeded|StorageFull")
_DAMAGED = re.compile(
    r"checksum do(es)? not match|checksum.*(mismatch|fail)|(zstd|blosc) decompression", re.I
)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(10):
        if error is None:
            return
        yield error
        error = error.__cause__


def _class_names(error: BaseException) -> set[str]:
    return {kind.__name__ for link in _chain(error) for kind in type(link).__mro__}


def _http_status(error: BaseException) -> int | None:
    for link in _chain(error):
        response = getattr(link, "response", None)
        if isinstance(response, dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status", "code"):
            if isinstance(status := getattr(link, name, None), int):
                return status
    return None


def _mentions(pattern: re.Pattern[str], error: BaseException) -> bool:
    return any(pattern.search(str(link)) for link in _chain(error))


def is_missing_bucket(error: BaseException) -> bool:
    """Whether a "not found" is about the bucket, and not about a key in it."""
    return _mentions(_NO_BUCKET, error)


def is_passing(error: BaseException) -> bool:
    """Whether the same request may succeed in a moment."""
    names = _class_names(error)
    if names & _CERTIFICATE_FAULTS or _mentions(_FULL, error):
        return False
    return (
        bool(names & _CONNECTION_FAULTS)
        or _http_status(error) in _PASSING_STATUSES
        or getattr(error, "errno", None) in _PASSING_ERRNOS
    )


def describe_fault(error: BaseException, target: object) -> str | None:
    """One sentence on a fault of the store ``target``, or None if ``error`` is no such fault."""
    if type(error).__module__.startswith("distributed."):
        return None
    where = redact(target)
    names, number = _class_names(error), getattr(error, "errno", None)
    detail = redact(getattr(error, "strerror", None) or error).strip().split("\n")[0].rstrip(".")
    detail = detail[:300] or type(error).__name__
    remote = "://" in where and number is None
    if number in (errno.ENOSPC, errno.EDQUOT) or _mentions(_FULL, error):
        return f"There is no space left for {where}; free some and run again."
    if is_missing_bucket(error):
        return f"The bucket of {where} does not exist; create it, or check its name and endpoint."
    if names & _NO_CREDENTIALS:
        return (
            f"No credentials were found for {where}; set them in the environment, "
            "or use the storage option anon=true for public data."
        )
    if remote and (isinstance(error, PermissionError) or _http_status(error) in (401, 403)):
        return f"Access to {where} was refused ({detail}); check the key, its secret and rights."
    if isinstance(error, PermissionError) or number == errno.EROFS:
        return f"There is no permission to use {where} ({detail})."
    if _mentions(_DAMAGED, error):
        return f"{where} is damaged: a chunk fails its checksum or cannot be decoded."
    if names & _CERTIFICATE_FAULTS:
        return f"The TLS certificate of the server of {where} is not trusted ({detail})."
    if is_passing(error):
        return f"{where} does not answer ({detail}); check the endpoint and run again."
    if isinstance(error, FileNotFoundError):
        return f"Nothing was found at {where}."
    if isinstance(error, OSError) or type(error).__module__.split(".")[0] in _STORAGE_CLIENTS:
        return f"{where} cannot be used ({detail})."
    return None


@contextmanager
def explained(target: object) -> Iterator[None]:
    """Turn a fault of the store ``target`` into a `StoreError` that names the cause."""
    try:
        yield
    except (InputError, StoreError):
        raise
    except Exception as error:
        message = describe_fault(error, target)
        if message is None:
            raise
        # The original may quote a credential, so it stays out of the traceback.
        raise StoreError(message) from None
