"""A job with ``by``, from its opened input to its finished store."""

import hashlib
import json
from collections import Counter
from contextlib import ExitStack
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from zarr.abc.store import Store

from dlsddr.engine.graph import Graph
from dlsddr.engine.sweep import LazyRows, choose_block_rows
from dlsddr.errors import InputError, StoreError, warn
from dlsddr.io.readers.other_columns import open_categories
from dlsddr.io.storage.stores import explained
from dlsddr.io.stored import groups
from dlsddr.io.stored.chunks import ROW_VARIABLES, RowWriter
from dlsddr.io.stored.packs import Packs, write_contents, write_pack
from dlsddr.io.stored.scratch import Scratch, clear_scratch
from dlsddr.io.table.columns import listing
from dlsddr.io.table.held import hold
from dlsddr.jobs import guards, storing
from dlsddr.jobs.fitting import Workspace
from dlsddr.jobs.groups.batches import BatchFitter, Report
from dlsddr.jobs.groups.fitting import fit_batches
from dlsddr.jobs.groups.plan import Batch, count_groups, name_key, plain_names, plan_batches
from dlsddr.jobs.groups.tables import stack_tables
from dlsddr.jobs.groups.writing import GroupWriter
from dlsddr.jobs.inputs import Inputs
from dlsddr.jobs.mapping import LostAnswers


class GroupedJob:
    """With ``packs``, their groups come first and in their order, so that labels stay theirs."""

    def __init__(
        self, store: Store, inputs: Inputs, plan: dict[str, Any], template: Any, packs: Packs | None
    ) -> None:
        self._store, self._inputs, self._template, self._packs = store, inputs, template, packs
        with explained(inputs.name):
            found = open_categories(inputs.all_columns(), inputs.by or "")
            self._names, codes = plain_names(found.values), found.codes
            if not self._names:
                raise InputError(f"Column {inputs.by!r} is empty, so it names no groups.")
            if packs:
                self._names, places = _with_names_of(packs.names, self._names)
                codes = codes.map_blocks(places.take, dtype=np.int32)
            rows = inputs.rows(block_rows := choose_block_rows(inputs.points.data))
            codes = rows.beside(*hold(codes)).others[0]
            self._counts = count_groups(LazyRows(codes), len(self._names))
        self._rows = rows.beside(codes, da.arange(len(codes), chunks=block_rows, dtype=np.int64))
        facts = json.dumps([self._names, self._counts.checksum]).encode()
        self._plan = plan | {"group_checksum": hashlib.sha256(facts).hexdigest()[:16]}
        self._work = Workspace(
            store, inputs, [plan["job"], plan["settings"], self._plan["group_checksum"]]
        )
        self._batches = plan_batches(self._counts.sizes[:-1], len(inputs.features))

    def run(
        self, header: dict[str, Any] | None, claim: ExitStack, *, overwrite: bool
    ) -> dict[str, Any]:
        """``header`` is that of what the store holds. Return that of the finished result."""
        store, work = self._store, self._work
        plan = self._plan | {"checksum": work.checksum, "block_rows": work.block_rows}
        if header and "plan_id" in header and not overwrite:
            if any(header[key] != plan[key] for key in ("checksum", "group_checksum")):
                raise guards.refuse_to_resume(store, "from other input (some values differ)")
            if header["complete"] and storing.is_intact(store, header):
                return header
        try:
            return self._run(header, claim, plan, overwrite)
        except LostAnswers:
            clear_scratch(store)
            raise StoreError(
                f"Some unfinished work in {store} is lost; run the job again."
            ) from None

    def _run(
        self, header: dict[str, Any] | None, claim: ExitStack, plan: dict[str, Any], overwrite: bool
    ) -> dict[str, Any]:
        store, work, inputs, packs = self._store, self._work, self._inputs, self._packs
        fitter = BatchFitter(
            self._template,
            inputs.features,
            inputs.times,
            work.scratch,
            packs,
            len(packs.names) if packs else 0,
        )
        with claim, explained(inputs.name):
            reports = fit_batches(fitter, self._batches, self._rows, self._counts, work.is_resumed)
            summary = self._summary(reports)
            like = next((report["like"] for report in reports if report["like"]), None)
            if like is None:
                example = _example(summary, summary["group_status"].values > 0)
                raise InputError(f"No group could be fitted. {example}")
        digest = "".join(report["digest"] for report in reports)
        stale = storing.stale_members(store, header, overwrite)
        contents = storing.Contents(
            digest, partial(self._write_models, digest, summary), like, summary
        )
        header = storing.prepare(store, plan, inputs, contents, stale)

        extents = np.concatenate([report["extents"] for report in reports])
        extent = np.c_[extents[:, :, 0].min(axis=0), extents[:, :, 1].max(axis=0)]
        is_cosine = getattr(self._template, "metric", None) == "cosine"
        counter = storing.make_counter(header, summary, extent, np.empty(0), is_cosine)
        with explained(store):
            writer = RowWriter(
                store, [name for name in like if name in ROW_VARIABLES], header["plan_id"]
            )
        own = GroupWriter(work.scratch, like, len(self._names), work.block_rows, writer, counter)
        with explained(inputs.name):
            tally = own.write_all(reports, self._rows.beside(self._rows.others[0]))
        header = storing.finish(store, header, inputs, summary, counter, tally)
        _warn_of_groups(summary)
        return header

    def _summary(self, reports: list[Report]) -> xr.Dataset:
        names = np.array(self._names, object)
        is_mixed = len(set(map(type, self._names))) > 1
        names = names if isinstance(names[0], str) and not is_mixed else np.array(self._names)
        tables = stack_tables([report["tables"] for report in reports])
        for name in (name for name in tables if name.endswith("_group")):
            tables[name] = tables[name][0], names[tables[name][1]], {}
        is_fitted = np.concatenate([report["is_fitted"] for report in reports])
        flags = {"flag_values": [0, 1], "flag_meanings": "fitted not_fitted"}
        notes = np.array([note for report in reports for note in report["notes"]], object)
        tables["group_rows"] = ("group",), self._counts.sizes[:-1], {}
        tables["group_status"] = ("group",), (~is_fitted).astype(np.int8), flags
        tables["group_note"] = ("group",), notes, {}
        coords = {"group": names, "feature": np.array(self._inputs.features, object)}
        return xr.Dataset(tables, coords, _common([a for r in reports for a in r["attrs"] if a]))

    def _write_models(self, digest: str, summary: xr.Dataset) -> None:
        graph = Graph()
        copy = partial(_copy_pack, self._work.scratch)
        graph.run([graph.call("store-models", partial(copy, b)) for b in self._batches], "store")
        attrs = {"estimator": type(self._template).__name__, "feature_names": self._inputs.features}
        attrs["params"] = groups.as_json(self._template.get_params())
        attrs["digest"] = hashlib.sha256(digest.encode()).hexdigest()
        index = {"names": self._names, "firsts": [batch.first for batch in self._batches]}
        index["fitted"] = np.flatnonzero(summary["group_status"].values == 0).tolist()
        write_contents(self._store, self._inputs.by or "", index, attrs)


def _copy_pack(scratch: Scratch, batch: Batch) -> None:
    if (packed := scratch.get(f"models-{batch.number}")) is None:
        raise LostAnswers
    write_pack(scratch.store, batch.number, packed)


def _with_names_of(known: list[Any], own: list[Any]) -> tuple[list[Any], np.ndarray]:
    """Return all names, and the place among them of each of ``own`` and of no name."""
    places = {name_key(name): place for place, name in enumerate(known)}
    names = [*known, *(name for name in own if name_key(name) not in places)]
    places = {name_key(name): place for place, name in enumerate(names)}
    return names, np.array([*(places[name_key(name)] for name in own), len(names)], np.int32)


def _common(attrs: list[dict[str, Any]]) -> dict[str, Any]:
    """A group that has no negative longitude takes the range of those that have."""
    if not attrs or "period" not in attrs[0]:
        return [*attrs, {}][0]
    return attrs[0] | {"period_start": np.min([a["period_start"] for a in attrs], axis=0).tolist()}


def _example(summary: xr.Dataset, is_own: np.ndarray) -> str:
    names, notes = summary["group"].values[is_own], summary["group_note"].values[is_own]
    note = Counter(notes.tolist()).most_common(1)[0][0]
    return f"Of {listing(names[notes == note], 3)}: {note}"


def _warn_of_groups(summary: xr.Dataset) -> None:
    has_rows, is_lost = summary["group_rows"].values > 0, summary["group_status"].values > 0
    kinds = {
        "have no model, and their rows no answer": has_rows & is_lost,
        "gave a warning": has_rows & ~is_lost & (summary["group_note"].values != ""),
    }
    parts = [
        f"{own.sum():,} {what}. {_example(summary, own)}"
        for what, own in kinds.items()
        if own.any()
    ]
    if parts:
        warn(f"Of {has_rows.sum():,} groups, {' And '.join(parts)} See group_note for each.")
