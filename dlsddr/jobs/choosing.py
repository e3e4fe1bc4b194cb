"""What a job works with: an estimator to fit, a fitted one, or the models of groups."""

import numbers
import os
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted
from zarr.abc.store import Store

from dlsddr.errors import InputError
from dlsddr.estimators.loading import LEVELS, GroupModels, load, to_record, with_levels
from dlsddr.io.storage.stores import Options
from dlsddr.io.stored.groups import as_json
from dlsddr.io.stored.model import digest_record
from dlsddr.io.stored.packs import Packs
from dlsddr.io.stored.result import store_behind


class Chosen(NamedTuple):
    estimator: Any  # with ``packs`` it has only their settings
    settings: dict[str, Any]  # that identify it
    packs: Packs | None = None


def choose_estimator(
    job: str, kind: Any, model: Any, params: dict[str, Any], storage_options: Options
) -> Chosen:
    if unknown := sorted(set(params) - set(kind().get_params())):
        raise TypeError(f"{job}() got an unexpected keyword argument {unknown[0]!r}")
    if model is None:
        seed = 0 if params.get("random_state") is None else params["random_state"]
        if not isinstance(seed, numbers.Integral):
            raise InputError("A job's random_state must be a whole number, so that it can resume.")
        estimator = kind(**params | {"random_state": int(seed)})
        return Chosen(estimator, as_json(estimator.get_params()))
    model = store_behind(model) if isinstance(model, xr.Dataset) else model
    if isinstance(model, str | os.PathLike | Store):
        model = load(model, storage_options=storage_options)
    packs = model.packs if isinstance(model, GroupModels) else None
    first = next(iter(model.values())) if packs else None
    model = model.template() if isinstance(model, GroupModels) else model
    if not isinstance(model, kind):
        raise InputError(
            f"The {job} job needs an {kind.__name__} model, not {type(model).__name__}."
        )
    levels = {name: params[name] for name in LEVELS if name in params}
    if packs:
        with_levels(first, levels)  # It may refuse them.
        model.set_params(**levels)
    else:
        try:
            check_is_fitted(model)
        except NotFittedError:
            raise InputError("The model is not fitted; fit it, or give its parameters.") from None
        model = with_levels(model, levels)
    own = as_json(model.get_params())
    for name, value in as_json(params).items():
        if value != own[name]:
            raise InputError(
                f"The model was fitted with {name}={own[name]!r}, so {value!r} cannot apply; "
                "leave out the setting or the model."
            )
    if packs:
        return Chosen(model, {"model": digest_record((own | {"of": packs.digest}, {}))[:16]}, packs)
    return Chosen(model, name_model(model))


def name_model(model: Any) -> dict[str, str]:
    attrs, arrays = to_record(model)
    # Versions differ in how wide they keep whole numbers.
    wide = {name: a.astype(np.int64) if a.dtype.kind == "i" else a for name, a in arrays.items()}
    return {"model": digest_record((attrs, wide))[:16]}
