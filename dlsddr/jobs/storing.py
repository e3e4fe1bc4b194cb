"""The steps of a job that write its store: preparing it, and finishing it."""

import hashlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from zarr.abc.store import Store

from dlsddr import __version__
from dlsddr.engine.graph import Graph
from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.stores import explained
from dlsddr.io.stored import groups, output
from dlsddr.io.stored.chunks import ROW_VARIABLES, RowWriter, count_finished, forget_finished
from dlsddr.io.stored.names import SIZE_NAMES
from dlsddr.jobs import guards
from dlsddr.jobs.inputs import Inputs
from dlsddr.jobs.kept_rows import Keeper
from dlsddr.jobs.shapes import ADDED, shapes_of
from dlsddr.jobs.tally import Counter, Tally, format_checksum


class Contents(NamedTuple):
    """What a fit has for its store."""

    digest: str  # of its models
    write_models: Callable[[], None]
    like: dict[str, np.ndarray]  # the answers for no row
    summary: xr.Dataset
    early: xr.Dataset | None = None  # tables that cannot be made again from the models


def count_blocks(header: dict[str, Any]) -> int:
    return math.ceil(header["rows"] / header["block_rows"])


def row_names(header: dict[str, Any]) -> list[str]:
    return [name for name in ROW_VARIABLES if name in header["members"]]


def stale_members(store: Store, header: dict[str, Any] | None, overwrite: bool) -> list[str]:
    """Return what is to be replaced. ``header`` is what the store had before the fit."""
    with explained(store):
        latest = groups.read_header(store) or {}
    if not overwrite and output.is_taken_over(latest, header):
        raise guards.refuse_to_resume(store, "by another job while this one was fitting")
    return latest.get("members", [])


def prepare(
    store: Store, plan: dict[str, Any], inputs: Inputs, contents: Contents, stale: list[str]
) -> dict[str, Any]:
    digest, write_models, like, summary, early = contents
    identity = f"{digest}:{plan['checksum']}:{plan['block_rows']}"
    plan = plan | inputs.outline() | (early.attrs if early else {})
    plan["source"], plan["dlsddr_version"] = inputs.name, __version__
    plan |= {"crs": inputs.crs} if inputs.crs else {}
    plan["plan_id"] = hashlib.sha256(identity.encode()).hexdigest()[:16]
    like = {name: values for name, values in like.items() if name in ROW_VARIABLES}
    tables = [*map(str, summary.variables), "feature"]
    tables += [SIZE_NAMES[name][0] for name in like if name in SIZE_NAMES]
    tables += [name for dim in summary.dims for name in ADDED.get(str(dim), [])]
    coords = None
    if (grid := inputs.grid) is not None:
        coords = grid.coords.drop_dims([grid.feature_dim], errors="ignore")
    parts = {"write_models": write_models, "like": like, "tables": tables, "early": early}
    with explained(store):
        return output.prepare(store, plan, stale=stale, grid=coords, **parts)  # type: ignore[arg-type]


def make_counter(
    header: dict[str, Any],
    summary: xr.Dataset,
    extent: np.ndarray,
    shares: np.ndarray,
    is_cosine: bool,
) -> Counter:
    member = next((name for name in row_names(header) if name in SIZE_NAMES), None)
    count = 0 if member is None else summary.sizes.get(SIZE_NAMES[member][1], 0)
    keeper = Keeper(header["rows"], shares, is_cosine)
    shapes = None if header["complete"] else shapes_of(summary, is_cosine)
    return Counter(header["rows"], member, count, Counter.plane(extent), is_cosine, keeper, shapes)


def is_intact(store: Store, header: dict[str, Any]) -> bool:
    """Have the workers verify every chunk of a finished result."""
    with explained(store):
        writer = RowWriter(store, row_names(header), header["plan_id"])
    graph = Graph()
    check = partial(_are_written, writer, count := count_blocks(header))
    return all(graph.run(graph.spread("verify", check, count, count // 256 + 1), "verify"))


def _are_written(writer: RowWriter, count: int, blocks: slice) -> bool:
    return all(writer.read(number) is not None for number in range(count)[blocks])


def finish(
    store: Store,
    header: dict[str, Any],
    inputs: Inputs,
    summary: xr.Dataset,
    counter: Counter,
    tally: Tally,
) -> dict[str, Any]:
    if format_checksum(tally.checksum) != header["checksum"]:
        # Nothing tells the good blocks from the others, so none may pass as finished.
        forget_finished(store)
        raise InputError(f"The values of {inputs.name} changed while the job was reading them.")
    if count_finished(store) != count_blocks(header):
        raise StoreError(
            f"The workers wrote to a copy of {store}; the output must be on storage that they "
            "share with the client."
        )
    if header["complete"]:
        return header
    summary = summary.assign_coords(feature=np.array(inputs.features, dtype=object))
    if counter.member is not None:
        size, dim = SIZE_NAMES[counter.member]
        summary[size] = (dim, tally.sizes, summary[size].attrs if size in summary else {})
    if counter.shapes:
        summary = summary.assign(counter.shapes.tables(tally.shapes, tally.sizes))
    # An earlier version may have planned fewer tables.
    header = header | {"members": sorted({*header["members"], *map(str, summary.variables)})}
    header |= {"complete": True, "status_counts": tally.statuses.tolist()}
    assert tally.kept
    with explained(store):
        overview, kept = counter.overview(tally, inputs.features), tally.kept.as_dataset()
        output.finish(store, header, summary=summary, overview=overview, kept=kept)
    return header
