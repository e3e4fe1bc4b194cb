"""The option ``previous``: give clusters the ids of those in an earlier result."""

import math
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from zarr.abc.store import Store

from dlsddr.core.modes.lineage import (
    CHANGES,
    Overlaps,
    labels_within,
    merge_overlaps,
    trace_lineage,
)
from dlsddr.core.sample.sampling import Block, row_uniforms
from dlsddr.engine.passes import RowMapper
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, warn
from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.loading import from_record
from dlsddr.io.storage.stores import Options, explained
from dlsddr.io.stored.model import read_model
from dlsddr.io.stored.result import open_result, read_kept_rows, store_behind
from dlsddr.io.table.columns import listing
from dlsddr.jobs import guards

# The rows that are compared, in all or for each cluster. More only cost time.
_PROBES, _CLUSTER_PROBES = 2**18, 50
_BLOCK_ROWS = 2**15


@dataclass(frozen=True, repr=False)
class _OverlapStep:
    """Count where a ``share`` of the rows lies in the ``other`` model."""

    own: RowMapper | None  # None if the rows come with their labels
    other: RowMapper
    columns: list[int]  # in the order of the other model
    share: float

    def __call__(self, block: Block, labels: np.ndarray | None = None) -> Overlaps:
        rows = np.flatnonzero(row_uniforms(0, block.start, len(block.points)) < self.share)
        points = block.points[rows]
        own = self.own(points)["label"] if self.own else np.asarray(labels)[rows]
        mass = np.ones(len(rows)) if block.weights is None else np.nan_to_num(block.weights[rows])
        others = labels_within(self.other(points[:, self.columns]))
        return merge_overlaps(Overlaps(own, others, mass))


class Previous:
    """An earlier result of `cluster`. Its model and the rows that it keeps stand for its input."""

    def __init__(self, result: Any, output: Store, storage_options: Options) -> None:
        store = store_behind(result) if isinstance(result, xr.Dataset) else result
        self._result = open_result(store, storage_options=storage_options, on_grid=False)
        self._store, self._header = store_behind(self._result), self._result.attrs["dlsddr"]
        if self._header["job"] != "cluster" or "by" in self._header:
            raise InputError(
                f"previous must be a result of cluster without by, unlike {self._store}."
            )
        guards.require_another_store(output, self._store)

    @property
    def name(self) -> str:
        """The same model and input may have other ids, after other days."""
        return f"{self._header['plan_id']}:{self._header.get('next_stable_id', 0)}"

    def require_features(self, features: list[str]) -> None:
        if sorted(own := self._header["features"]) != sorted(features):
            raise InputError(
                f"The previous result has the features {listing(own)}, and this input "
                f"{listing(features)}: give the same `columns`."
            )

    def lineage(self, fitted: Fitted, rows: LazyRows, features: list[str]) -> xr.Dataset:
        """Return the tables that say what has become of each cluster."""
        old, names = Fitted(from_record(*read_model(self._store))), self._header["features"]
        with explained(self._store):
            tables = self._result.drop_dims("point").compute(scheduler="synchronous")
        _warn_if_treeless(old, fitted)
        to_old, to_new = list(map(features.index, names)), list(map(names.index, features))
        modes, old_modes = fitted.summary["mode"].values, tables["mode"].values
        share = _share(len(rows.points), len(modes))
        step = _OverlapStep(fitted.labeller, old.scorer, to_old, share)
        new = rows.sweep("match", step, merge_overlaps)
        # Its mode stands for a cluster too, as a sample may miss one that is small.
        at_modes = _overlaps(modes, np.arange(len(modes)), None, old.scorer, to_old)
        new = merge_overlaps(new, _as_one_row(at_modes, new, share * len(rows.points)))
        places, labels, weights = self._kept(len(names))
        earlier = _overlaps(places, labels, weights, fitted.scorer, to_new)
        at_modes = _overlaps(old_modes, np.arange(len(old_modes)), None, fitted.scorer, to_new)
        earlier = merge_overlaps(earlier, _as_one_row(at_modes, earlier, len(labels)))

        old_sizes, count = tables["cluster_size"].values, len(old_modes)
        ids = (
            tables["cluster_stable_id"].values
            if "cluster_stable_id" in tables
            else np.arange(count)
        )
        sizes = np.bincount(new.own, new.mass, len(modes)) / share
        found = trace_lineage(
            new, earlier, sizes, old_sizes, ids, self._header.get("next_stable_id", count)
        )
        return xr.Dataset(
            {
                "cluster_stable_id": ("cluster", found.ids.astype(np.int64)),
                "cluster_change": ("cluster", np.array(CHANGES, object)[found.changes]),
                "link_cluster": ("link", found.links[:, 0].astype(np.int32)),
                "link_parent": ("link", found.links[:, 1].astype(np.int64)),
                "gone_stable_id": ("gone", found.gone.astype(np.int64)),
            },
            attrs={"next_stable_id": found.next_id},
        )

    def _kept(self, n_features: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An old result keeps no rows, and that of a wide table only some of their features."""
        kept, first = read_kept_rows(self._store), 2 * ("view" in self._result)
        if kept is None or kept.sizes["axis"] - first < n_features:
            return np.empty((0, n_features)), np.empty(0, np.int32), np.empty(0)
        count = kept.sizes["row"]
        kept = kept.isel(row=slice(math.ceil(count * _share(count, self._result.sizes["cluster"]))))
        return kept["place"].values[:, first:], kept["member"].values, kept["weight"].values


def _warn_if_treeless(*models: Fitted) -> None:
    if not all(hasattr(model.estimator, "tree_") for model in models):
        warn(
            "A model with the paper's preset, or of the first release, cannot say where its "
            "clusters end, so one that is new or gone may pass for a split or a merger."
        )


def _share(n_rows: int, n_clusters: int) -> float:
    return min(max(_PROBES, _CLUSTER_PROBES * n_clusters) / max(n_rows, 1), 1)


def _overlaps(
    places: np.ndarray, labels: np.ndarray, weights: Any, other: RowMapper, columns: list[int]
) -> Overlaps:
    weights = np.ones(len(labels)) if weights is None else weights
    points, *rest = (
        da.from_array(a, (_BLOCK_ROWS, -1)[: a.ndim], False) for a in (places, weights, labels)
    )
    rows = LazyRows(points, rest[0], (rest[1],))
    return rows.sweep("match", _OverlapStep(None, other, columns, 1), merge_overlaps)


def _as_one_row(modes: Overlaps, rows: Overlaps, n_rows: float) -> Overlaps:
    return modes._replace(mass=modes.mass * (rows.mass.sum() / max(n_rows, 1) or 1))
