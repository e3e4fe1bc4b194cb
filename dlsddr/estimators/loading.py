"""Open a stored model."""

from collections.abc import Iterator, Mapping
from typing import Any

from sklearn.base import clone

from dlsddr.core.jit import Array
from dlsddr.errors import InputError
from dlsddr.estimators._records import damaged, to_record
from dlsddr.estimators._settings import check_settings
from dlsddr.estimators.lsddr import LSDDR
from dlsddr.estimators.lsdrf import LSDRF
from dlsddr.estimators.lsldgc import LSLDGC
from dlsddr.io.storage.stores import Options, open_store
from dlsddr.io.stored.model import read_model
from dlsddr.io.stored.packs import Packs, open_packs

__all__ = ["LEVELS", "GroupModels", "from_record", "load", "to_record", "with_levels"]

#: Settings that a fitted model can take with no refit.
LEVELS = "n_clusters", "cluster_all", "min_significance"
_KINDS: dict[str, Any] = {kind._stored_name: kind for kind in (LSDDR, LSDRF, LSLDGC)}


def load(path: Any, *, storage_options: Options = None) -> Any:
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
        A job with ``by`` gives a mapping from the name of each fitted group to its model.

    Examples
    --------
    >>> import dlsddr, zarr
    >>> X = dlsddr.datasets.noisy_curve("circle", 1000, random_state=0)
    >>> store = zarr.storage.MemoryStore()
    >>> dlsddr.LSDRF(random_state=0).fit(X).save(store)
    >>> dlsddr.load(store).transform([[1.2, 0.0]]).round(1) + 0
    array([[1., 0.]])
    """
    store = open_store(path, storage_options, read_only=True)
    return GroupModels(packs) if (packs := open_packs(store)) else from_record(*read_model(store))


class GroupModels(Mapping[Any, Any]):
    """The models of a job's groups, each of which is read when it is asked for."""

    def __init__(self, packs: Packs) -> None:
        self.packs = packs
        self._places = {packs.names[place]: place for place in packs.fitted}

    def __getitem__(self, name: Any) -> LSDDR | LSDRF | LSLDGC:
        if (record := self.packs.record(self._places[name])) is None:
            raise damaged(f"that of {name!r} is missing")
        return from_record(*record)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return f"<{len(self):,} models, by {self.packs.by!r}>"

    def template(self) -> Any:
        """Return an estimator with their settings and their features, which is not fitted."""
        first = self[next(iter(self))]
        template, names = clone(first), self.packs.attrs["feature_names"]
        template.set_params(**{k: v for k, v in self.packs.attrs["params"].items() if k in LEVELS})
        template.n_features_in_, template.feature_names_in_ = first.n_features_in_, names
        template._times = first._times
        return template


def with_levels(model: Any, settings: dict[str, Any]) -> Any:
    """Cut a model's tree or its ridges anew, if the ``settings`` ask for other `LEVELS`."""
    levels = {n: settings[n] for n in LEVELS if n in settings and settings[n] != getattr(model, n)}
    if not levels:
        return model
    # From its record, so that the cut is the same wherever the model was fitted.
    check_settings(levels)
    model = from_record(*to_record(model))
    if "min_significance" in levels:
        return model._raise_threshold(levels["min_significance"])
    return model.set_params(**levels).cut(n_clusters=model.n_clusters)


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
