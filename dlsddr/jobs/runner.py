"""One job from source to store: fit, check, map, finish, or as many of them as are left."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import xarray as xr
from dask.base import is_dask_collection
from zarr.abc.store import Store

from dlsddr.core.ascent.status import describe_flagged
from dlsddr.errors import InputError, warn
from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.loading import load
from dlsddr.estimators.lsdrf import LSDRF
from dlsddr.estimators.lsldgc import LSLDGC
from dlsddr.io.storage.files import File
from dlsddr.io.storage.listing import is_zarr_node
from dlsddr.io.storage.stores import Options, explained, filesystem, open_store, redact
from dlsddr.io.stored import groups, output
from dlsddr.io.stored.result import open_finished
from dlsddr.io.stored.spreadsheets import SUFFIXES
from dlsddr.io.table.lazy import LazyTable
from dlsddr.io.table.order import warn_if_unordered
from dlsddr.io.table.times import require_same_kinds
from dlsddr.jobs import guards, single
from dlsddr.jobs.choosing import choose_estimator, name_model
from dlsddr.jobs.exporting import digest_of_rows, require_writable_table, suffix_of, write_rows
from dlsddr.jobs.groups.job import GroupedJob
from dlsddr.jobs.inputs import (
    READER_OPTIONS,
    checksum_of,
    match_features,
    open_inputs,
    open_randoms,
)
from dlsddr.jobs.previous import Previous

# The blocks of the randoms' checksum, which must not follow their chunks.
_CHECKED_ROWS = 2**19


def run_job(job: str, options: dict[str, Any]) -> xr.Dataset:
    """Run ``job`` with its function's arguments; the reader and the estimator share the rest."""
    own = ("source", "store", "weights", "model", "overwrite", "by", "randoms")
    source, target, weights, model, overwrite, by, randoms = map(options.pop, own)
    kind, earlier_result = {"cluster": LSLDGC, "ridge": LSDRF}[job], None
    if job == "cluster":
        earlier_result = options.pop("previous")
    reading = {name: options[name] for name in options if name in READER_OPTIONS}
    params = {name: options[name] for name in options if name not in READER_OPTIONS}
    storage_options = reading["storage_options"]
    reading["storage_options"] = params.pop("input_storage_options", None) or storage_options
    estimator, settings, packs = choose_estimator(job, kind, model, params, storage_options)
    by = packs.by if packs and by is None else by
    if by is not None and model is not None and not packs:
        raise InputError(
            "One model cannot be applied by groups: leave out by, and give it to describe."
        )
    if randoms is not None and (by is not None or model is not None):
        raise InputError("randoms belong to one fit: leave them out, or by and the model.")
    if by is not None and earlier_result is not None:
        raise InputError("previous follows the clusters of one fit: leave out by, or previous.")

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
    plan: dict[str, Any] = {"job": job, "settings": settings, "reading": _stored_options(reading)}
    plan["source_place"] = guards.place_of(source, reading["storage_options"])
    previous = None if earlier_result is None else Previous(earlier_result, store, storage_options)
    plan |= {"previous": previous.name} if previous else {}
    earlier = header if header is not None and "plan_id" in header and not overwrite else None
    if earlier is not None:
        _require_same_plan(store, earlier, plan, kind)

    inputs = open_inputs(source, weights, reading, joins=bool(file) or by is not None)
    if by is not None:
        inputs = inputs.grouped(by, chosen=reading["columns"] is not None)
    if not file:
        warn_if_unordered(source)
    if model is not None:
        inputs = match_features(inputs, estimator, chosen=reading["columns"] is not None)
    if model is not None and inputs.features == list(Fitted(estimator).features):
        require_same_kinds(inputs.features, Fitted(estimator).times, inputs.times)
    if randoms is not None:
        guards.require_input_elsewhere(store, randoms, reading["storage_options"])
        drawn = open_randoms(randoms, inputs.features, reading["storage_options"])
        plan["randoms"] = checksum_of(drawn, _CHECKED_ROWS)
        inputs = replace(inputs, randoms=drawn.points)
    if earlier is not None and earlier.get("randoms") != plan.get("randoms"):
        raise guards.refuse_to_resume(store, "with other randoms, or none")
    if previous:
        previous.require_features(inputs.features)
    if file:
        own_columns = inputs.all_columns()
        require_writable_table(file, own_columns, storage_options)
    if earlier is not None:
        guards.require_same_outline(store, earlier, inputs)
    else:
        if header is not None:
            lazy = source if is_dask_collection(source) else None
            guards.require_graph_elsewhere(store, inputs, lazy)
        Fitted(estimator).check(list(map(inputs.times.get, inputs.features)))

    # The claim lasts from before the input is read until the fit is over, which ends it.
    with ExitStack() as claim:
        if earlier is None:
            claim.enter_context(output.claim(store, job, header))
        inputs = inputs.held()
        if by is not None:
            grouped = GroupedJob(store, inputs, plan, estimator, packs)
            header = grouped.run(header, claim, overwrite=overwrite)
        elif earlier is not None:
            single.resume(store, header := earlier, inputs)
        else:
            header = single.start(
                store, header, claim, inputs, plan, Fitted(estimator), previous, overwrite
            )
    if by is None:
        del estimator  # It may be large, and the rows are mapped with the stored one.
        header = single.map_and_finish(store, header, inputs)
    if flagged := describe_flagged(header["status_counts"]):
        warn(flagged)
    if file:
        _write_table(store, header, file, own_columns, storage_options, overwrite=overwrite)
    return open_finished(store, header)


def _require_same_plan(
    store: Store, earlier: dict[str, Any], plan: dict[str, Any], kind: Any
) -> None:
    settings = plan["settings"]
    guards.require_same_job(store, earlier, plan["job"], applies_model="model" in settings)
    if earlier.get("previous") != plan.get("previous"):
        raise guards.refuse_to_resume(store, "with another previous result, or none")
    if "model" not in settings:
        guards.require_same_settings(store, earlier["settings"], settings, kind().get_params())
        return
    # Not the header's hash of one model: a version with more parameters hashes it otherwise.
    stored = earlier["settings"] if "by" in earlier else name_model(load(store))
    if stored != settings:
        raise guards.refuse_to_resume(store, "with another model")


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
