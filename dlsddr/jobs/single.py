"""A job with one model: fit it and prepare the store, and then map the rows."""

import json
import logging
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store

from dlsddr.engine.run import waiting_tasks
from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.loading import from_record, to_record
from dlsddr.io.storage.stores import explained, is_remote
from dlsddr.io.stored import groups
from dlsddr.io.stored.chunks import RowWriter, count_finished
from dlsddr.io.stored.model import digest_record, read_model, write_record
from dlsddr.io.stored.names import MODEL_PATH
from dlsddr.io.stored.scratch import Scratch, clear_scratch
from dlsddr.jobs import guards, storing
from dlsddr.jobs.fitting import ResumableFit
from dlsddr.jobs.inputs import Inputs, checksum_of
from dlsddr.jobs.mapping import LostAnswers, MapStep, Renumbered, map_block, stored_rows
from dlsddr.jobs.previous import Previous
from dlsddr.jobs.tally import merge_tallies

logger = logging.getLogger("dlsddr")


def start(
    store: Store,
    header: dict[str, Any] | None,
    claim: ExitStack,
    inputs: Inputs,
    plan: dict[str, Any],
    fitted: Fitted,
    previous: Previous | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Fit, unless the ``plan`` applies a model, and replace what has the ``header``."""
    lineage = None
    with claim:
        fit = ResumableFit(store, inputs, [plan["job"], plan["settings"], plan.get("randoms")])
        labels = None if "model" in plan["settings"] else fit.run(fitted)
        record = to_record(fitted.estimator)
        fitted = Fitted(from_record(*record))  # A model that would not load must replace nothing.
        plan = plan | {"checksum": fit.checksum, "block_rows": fit.block_rows}
        if previous:
            with explained(inputs.name):
                lineage = previous.lineage(fitted, inputs.rows(fit.block_rows), inputs.features)
    like, digest = (
        stored_rows(fitted.mapper, np.empty((0, len(inputs.features)))),
        digest_record(record),
    )
    if lineage is not None:
        like["stable_id"] = np.empty(0, np.int64)
        digest += json.dumps(lineage["cluster_stable_id"].values.tolist())
    write = partial(write_record, store, MODEL_PATH, record)
    contents = storing.Contents(digest, write, like, fitted.summary, lineage)
    stale = storing.stale_members(store, header, overwrite)
    header = storing.prepare(store, plan, inputs, contents, stale)
    if labels is not None:
        Scratch(store, header["plan_id"]).put("labels", (fit.scratch.folder, labels))
    return header


def resume(store: Store, header: dict[str, Any], inputs: Inputs) -> None:
    if checksum_of(inputs, header["block_rows"]) != header["checksum"]:
        raise guards.refuse_to_resume(store, "from other input (some values differ)")
    if header["complete"]:
        logger.info("%s is complete already; verifying its chunks.", store)
    else:
        finished, blocks = count_finished(store), storing.count_blocks(header)
        logger.info("Resuming with the stored model: %d of %d blocks are done.", finished, blocks)


def map_step(store: Store, header: dict[str, Any]) -> tuple[MapStep, xr.Dataset]:
    """The task for one block of a prepared result, and the model's small tables."""
    names, plan = storing.row_names(header), header["plan_id"]
    with explained(store):
        # A first run maps with the stored model too, so that a resumed one cannot differ from it.
        record, counted, writer, ids = groups.together(
            lambda: read_model(store),
            lambda: Scratch(store, plan).get("labels"),
            lambda: RowWriter(store, names, plan),
            lambda: _stable_ids(store) if "stable_id" in names else None,
        )
    fitted = Fitted(from_record(*record))
    summary, extent = fitted.summary, (fitted.view or fitted).extent
    counter = storing.make_counter(header, summary, extent, fitted.shares, fitted.is_cosine)
    if counted:
        answer: Any = Renumbered(Scratch(store, counted[0]), counted[1], fitted.placer)
    else:
        answer = partial(map_block, fitted.mapper)
    return MapStep(answer, writer, counter, ids), summary


def _stable_ids(store: Store) -> np.ndarray:
    return np.r_[zarr.open_array(store, path="cluster_stable_id", mode="r", zarr_format=3)[:], -1]


def map_and_finish(store: Store, header: dict[str, Any], inputs: Inputs) -> dict[str, Any]:
    step, summary = map_step(store, header)
    try:
        with explained(inputs.name), waiting_tasks(is_remote(store)):
            tally = inputs.rows(header["block_rows"]).sweep("map", step, merge_tallies)
    except LostAnswers:
        clear_scratch(store)
        return map_and_finish(store, header, inputs)
    return storing.finish(store, header, inputs, summary, step.counter, tally)
