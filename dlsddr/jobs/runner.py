"""One job from source to store: fit, check, map, finish, or as many of them as are left."""

import hashlib
import logging
import math
import numbers
import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted
from zarr.abc.store import Store

from dlsddr import __version__
from dlsddr.core.ascent.status import describe_flagged
from dlsddr.engine.run import waiting_tasks
from dlsddr.errors import InputError, StoreError, warn
from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.loading import from_record, to_record
from dlsddr.estimators.lsdrf import LSDRF
from dlsddr.estimators.lsldgc import LSLDGC
from dlsddr.io.storage.files import File
from dlsddr.io.storage.listing import is_zarr_node
from dlsddr.io.storage.stores import Options, explained, filesystem, is_remote, open_store, redact
from dlsddr.io.stored import groups, output
from dlsddr.io.stored.chunks import ROW_VARIABLES, RowWriter, count_finished, forget_finished
from dlsddr.io.stored.model import digest_record, read_model
from dlsddr.io.stored.names import SIZE_NAMES
from dlsddr.io.stored.result import open_finished
from dlsddr.io.stored.scratch import Scratch, clear_scratch
from dlsddr.io.stored.spreadsheets import SUFFIXES
from dlsddr.io.table.lazy import LazyTable
from dlsddr.io.table.order import warn_if_unordered
from dlsddr.jobs import guards
from dlsddr.jobs.exporting import digest_of_rows, require_writable_table, suffix_of, write_rows
from dlsddr.jobs.fitting import ResumableFit
from dlsddr.jobs.inputs import READER_OPTIONS, Inputs, checksum_of, match_features, open_inputs
from dlsddr.jobs.kept_rows import Keeper
from dlsddr.jobs.mapping import LostAnswers, MapStep, Renumbered, map_block, stored_rows
from dlsddr.jobs.shapes import ADDED, shapes_of
from dlsddr.jobs.tally import Counter, format_checksum, merge_tallies

logger = logging.getLogger("dlsddr")
# Settings that a fitted model can take with no refit.
_LEVELS = "n_clusters", "cluster_all"


def run_job(job: str, options: dict[str, Any]) -> xr.Dataset:
    """Run ``job`` with its function's arguments; the reader and the estimator share the rest."""
    own = ("source", "store", "weights", "model", "overwrite")
    source, target, weights, model, overwrite = map(options.pop, own)
    kind = {"cluster": LSLDGC, "ridge": LSDRF}[job]
    reading = {name: options[name] for name in options if name in READER_OPTIONS}
    params = {name: options[name] for name in options if name not in READER_OPTIONS}
    storage_options = reading["storage_options"]
    reading["storage_options"] = params.pop("input_storage_options", None) or storage_options
    estimator, settings = _choose_estimator(job, kind, model, params, storage_options)

    file = target if _is_table(target, storage_options) else None
    store = open_store(f"{file}.zarr" if file else target, storage_options, read_only=False)
    guards.require_plain_store(store)
    guards.require_input_elsewhere(store, source, reading["storage_options"])
    with explained(store):
        header = groups.inspect_target(store, "result")
    if file:
        guards.require_not_the_input(file, storage_options, source, reading["storage_options"])
        if not overwrite and not (header and header.get("complete")):
            guards.require_vacant(file, storage_options)
    earlier = header if header is not None and "plan_id" in header else None
    if earlier is not None and not overwrite:
        guards.require_same_job(store, earlier, job, applies_model=model is not None)
        if model is None:
            guards.require_same_settings(store, earlier["settings"], settings, kind().get_params())
        elif _name_model(from_record(*read_model(store))) != settings:
            # Not the header's hash: a version with more parameters hashes the model otherwise.
            raise guards.refuse_to_resume(store, "with another model")

    inputs = open_inputs(source, weights, reading, joins=bool(file))
    if not file:
        warn_if_unordered(source)
    if model is not None:
        inputs = match_features(inputs, estimator, chosen=reading["columns"] is not None)

    if file:
        own_columns = inputs.all_columns()
        require_writable_table(file, own_columns, storage_options)
    if earlier is not None and not overwrite:
        guards.require_same_outline(store, header := earlier, inputs)
        _resume(store, header, inputs := inputs.held())
    else:
        if header is not None:
            guards.require_graph_elsewhere(
                store, inputs, source if is_dask_collection(source) else None
            )
        Fitted(estimator).check(len(inputs.features))
        with output.claim(store, job, header):
            fit = ResumableFit(store, inputs := inputs.held(), job, settings)
            labels = fit.run(Fitted(estimator)) if model is None else None
            from_record(*to_record(estimator))  # A model that would not load must replace nothing.
            plan: dict[str, Any] = {"job": job, "settings": settings, "checksum": fit.checksum}
        with explained(store):
            latest = groups.read_header(store) or {}
        if not overwrite and output.is_taken_over(latest, header):
            raise guards.refuse_to_resume(store, "by another job while this one was fitting")
        plan["block_rows"] = fit.block_rows
        plan["reading"] = _stored_options(reading)
        plan["source_place"] = guards.place_of(source, reading["storage_options"])
        header = _prepare(store, plan, estimator, inputs, latest.get("members", []))
        if labels is not None:
            Scratch(store, header["plan_id"]).put("labels", (fit.scratch.folder, labels))
    del estimator  # It may be large, and the rows are mapped with the stored one.

    header = _map_and_finish(store, header, inputs)
    if flagged := describe_flagged(header["status_counts"]):
        warn(flagged)
    if file:
        _write_table(store, header, file, own_columns, storage_options, overwrite=overwrite)
    return open_finished(store, header)


def _write_table(
    store: Store,
    header: dict[str, Any],
    file: Any,
    own: LazyTable,
    options: Options,
    *,
    overwrite: bool,
) -> None:
    """Replace a job's table only if it is as the job left it, or would leave it."""
    rows = open_finished(store, header, on_grid=False)
    found = None if overwrite else guards.digest_of(file, options)
    if found not in (None, header.get("table_digest")) and found != digest_of_rows(rows, file, own):
        raise InputError(
            f"{redact(file)} is not as the job left it; move it away, or replace it with "
            "--overwrite (overwrite=True)."
        )
    if (digest := write_rows(rows, file, own, options)) != header.get("table_digest"):
        with explained(store):
            groups.update_header(store, header | {"table_digest": digest})


def _is_table(target: Any, storage_options: Options) -> bool:
    """Whether the output is a table's file, and not a result that an earlier version so named."""
    if suffix_of(target) not in SUFFIXES:
        return False
    return not is_zarr_node(File(*filesystem(target, storage_options), redact(target)))


def _stored_options(reading: dict[str, Any]) -> dict[str, Any]:
    """How the input was read, for a later join. Storage options may hold secrets."""
    listed = {k: list(v) if isinstance(v, set | range) else v for k, v in reading.items()}
    return groups.as_json(
        {k: v for k, v in listed.items() if v is not None and k != "storage_options"}
    )


def _choose_estimator(
    job: str, kind: Any, model: Any, params: dict[str, Any], storage_options: Options
) -> tuple[Any, dict[str, Any]]:
    """The estimator to fit or the fitted one to apply, and the settings that identify it."""
    if unknown := sorted(set(params) - set(kind().get_params())):
        raise TypeError(f"{job}() got an unexpected keyword argument {unknown[0]!r}")
    if model is None:
        seed = 0 if params.get("random_state") is None else params["random_state"]
        if not isinstance(seed, numbers.Integral):
            raise InputError("A job's random_state must be a whole number, so that it can resume.")
        estimator = kind(**params | {"random_state": int(seed)})
        return estimator, groups.as_json(estimator.get_params())
    if isinstance(model, str | os.PathLike | Store):
        model = from_record(*read_model(model, storage_options=storage_options))
    if not isinstance(model, kind):
        raise InputError(
            f"The {job} job needs an {kind.__name__} model, not {type(model).__name__}."
        )
    try:
        check_is_fitted(model)
    except NotFittedError:
        raise InputError("The model is not fitted; fit it, or give its parameters.") from None
    if levels := {n: params[n] for n in _LEVELS if n in params and params[n] != getattr(model, n)}:
        # From its record, so that the cut is the same wherever the model was fitted.
        model = from_record(*to_record(model)).set_params(**levels)
        model = model.cut(n_clusters=model.n_clusters)
    own = groups.as_json(model.get_params())
    for name, value in groups.as_json(params).items():
        if value != own[name]:
            raise InputError(
                f"The model was fitted with {name}={own[name]!r}, so {value!r} cannot apply; "
                "leave out the setting or the model."
            )
    return model, _name_model(model)


def _name_model(model: Any) -> dict[str, str]:
    attrs, arrays = to_record(model)
    # Versions differ in how wide they keep whole numbers.
    wide = {name: a.astype(np.int64) if a.dtype.kind == "i" else a for name, a in arrays.items()}
    return {"model": digest_record((attrs, wide))[:16]}


def _resume(store: Store, header: dict[str, Any], inputs: Inputs) -> None:
    if checksum_of(inputs, header["block_rows"]) != header["checksum"]:
        raise guards.refuse_to_resume(store, "from other input (some values differ)")
    if header["complete"]:
        logger.info("%s is complete already; verifying its chunks.", store)
    else:
        finished, blocks = count_finished(store), _count_blocks(header)
        logger.info("Resuming with the stored model: %d of %d blocks are done.", finished, blocks)


def _count_blocks(header: dict[str, Any]) -> int:
    return math.ceil(header["rows"] / header["block_rows"])


def _prepare(
    store: Store, plan: dict[str, Any], estimator: Any, inputs: Inputs, stale: list[str]
) -> dict[str, Any]:
    record = to_record(estimator)
    identity = f"{digest_record(record)}:{plan['checksum']}:{plan['block_rows']}"
    plan = plan | inputs.outline()
    plan["source"], plan["dlsddr_version"] = inputs.name, __version__
    plan |= {"crs": inputs.crs} if inputs.crs else {}
    plan["plan_id"] = hashlib.sha256(identity.encode()).hexdigest()[:16]
    like = stored_rows(Fitted(estimator).mapper, np.empty((0, len(inputs.features))))
    like = {name: values for name, values in like.items() if name in ROW_VARIABLES}
    summary = Fitted(estimator).summary
    tables = [
        *map(str, summary.variables),
        *(t for dim in summary.dims for t in ADDED.get(str(dim), [])),
    ]
    tables += ["feature", *(SIZE_NAMES[name][0] for name in like if name in SIZE_NAMES)]
    coords = None
    if (grid := inputs.grid) is not None:
        coords = grid.coords.drop_dims([grid.feature_dim], errors="ignore")
    with explained(store):
        return output.prepare(
            store, plan, stale=stale, model=record, like=like, tables=tables, grid=coords
        )


def map_step(store: Store, header: dict[str, Any]) -> tuple[MapStep, xr.Dataset]:
    """The task for one block of a prepared result, and the model's small tables."""
    names, plan = [name for name in ROW_VARIABLES if name in header["members"]], header["plan_id"]
    with explained(store):
        # A first run maps with the stored model too, so that a resumed one cannot differ from it.
        record, counted, writer = groups.together(
            lambda: read_model(store),
            lambda: Scratch(store, plan).get("labels"),
            lambda: RowWriter(store, names, plan),
        )
    fitted = Fitted(from_record(*record))
    summary = fitted.summary
    member = next((name for name in names if name in SIZE_NAMES), None)
    n_groups = 0 if member is None else summary.sizes.get(SIZE_NAMES[member][1], 0)
    plane = view.extent if (view := fitted.view) else Counter.plane(fitted.extent)
    keeper = Keeper(header["rows"], fitted.shares, fitted.is_cosine)
    shapes = None if header["complete"] else shapes_of(summary, fitted.is_cosine)
    counter = Counter(header["rows"], member, n_groups, plane, fitted.is_cosine, keeper, shapes)
    if counted:
        answer: Any = Renumbered(Scratch(store, counted[0]), counted[1], fitted.placer)
    else:
        answer = partial(map_block, fitted.mapper)
    return MapStep(answer, writer, counter), summary


def _map_and_finish(store: Store, header: dict[str, Any], inputs: Inputs) -> dict[str, Any]:
    step, summary = map_step(store, header)
    counter, member = step.counter, step.counter.member
    try:
        with explained(inputs.name), waiting_tasks(is_remote(store)):
            tally = inputs.rows(header["block_rows"]).sweep("map", step, merge_tallies)
    except LostAnswers:
        clear_scratch(store)
        return _map_and_finish(store, header, inputs)

    if format_checksum(tally.checksum) != header["checksum"]:
        # Nothing tells the good blocks from the others, so none may pass as finished.
        forget_finished(store)
        raise InputError(f"The values of {inputs.name} changed while the job was reading them.")
    if count_finished(store) != _count_blocks(header):
        raise StoreError(
            f"The workers wrote to a copy of {store}; the output must be on storage that they "
            "share with the client."
        )
    if header["complete"]:
        return header
    summary = summary.assign_coords(feature=np.array(inputs.features, dtype=object))
    if member is not None:
        size, dim = SIZE_NAMES[member]
        summary[size] = (dim, tally.sizes, summary[size].attrs if size in summary else {})
    if counter.shapes:
        summary = summary.assign(counter.shapes.tables(tally.shapes, tally.sizes))
    # An earlier version may have planned fewer tables.
    members = sorted({*header["members"], *map(str, summary.variables)})
    header = header | {
        "members": members,
        "complete": True,
        "status_counts": tally.statuses.tolist(),
    }
    with explained(store):
        overview = counter.overview(tally, inputs.features)
        output.finish(
            store, header, summary=summary, overview=overview, kept=tally.kept.as_dataset()
        )
    return header
