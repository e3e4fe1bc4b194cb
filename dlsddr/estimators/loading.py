"""Open a stored model."""

from typing import Any

from dlsddr.core.jit import Array
from dlsddr.errors import InputError
from dlsddr.estimators._records import damaged, to_record
from dlsddr.estimators._settings import check_settings
from dlsddr.estimators.lsddr import LSDDR
from dlsddr.estimators.lsdrf import LSDRF
from dlsddr.estimators.lsldgc import LSLDGC
from dlsddr.io.stored.model import read_model

__all__ = ["from_record", "load", "to_record"]

_KINDS: dict[str, Any] = {kind._stored_name: kind for kind in (LSDDR, LSDRF, LSLDGC)}


def load(path: Any, *, storage_options: dict[str, Any] | None = None) -> LSDDR | LSDRF | LSLDGC:
    """Open a model that ``save`` has stored, or the one inside a job's result.

    Parameters
    ----------
    path : path, URL or Zarr store
    storage_options : dict, optional
        For the file system of a URL.

    Returns
    -------
    LSDDR, LSDRF or LSLDGC
        Fitted. Attributes with a value for each training row, such as ``labels_``, are not stored.

    Examples
    --------
    >>> import dlsddr, zarr
    >>> X = dlsddr.datasets.noisy_curve("circle", 1000, random_state=0)
    >>> store = zarr.storage.MemoryStore()
    >>> dlsddr.LSDRF(random_state=0).fit(X).save(store)
    >>> dlsddr.load(store).transform([[1.2, 0.0]]).round(1) + 0
    array([[1., 0.]])
    """
    return from_record(*read_model(path, storage_options=storage_options))


def from_record(attrs: dict[str, Any], arrays: dict[str, Array]) -> LSDDR | LSDRF | LSLDGC:
    """Rebuild an estimator from untrusted attributes and arrays."""
    try:
        params = {k: tuple(v) if isinstance(v, list) else v for k, v in attrs["params"].items()}
        check_settings(params)
        estimator = _KINDS[attrs["estimator"]](**params)
        estimator._load((attrs, arrays))
        estimator._check_features(estimator.n_features_in_)
    except InputError as error:
        raise damaged(str(error).rstrip(".")) from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(f"its description is not valid: {error!r}") from None
    return estimator
