"""The pass of `describe` over the rows. Each task ends with a shard of the objects."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlsddr.core.catalogue.cells import CellSums, merge_cell_sums, sum_cells
from dlsddr.core.catalogue.centres import Centred
from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.catalogue.statistics import statistics_of
from dlsddr.core.jit import concatenate, take
from dlsddr.core.sample.geometry import unit_vectors
from dlsddr.core.sample.sampling import Block
from dlsddr.engine.sweep import LazyRows
from dlsddr.jobs.shapes import ClusterShapes, merge_shapes
from dlsddr.jobs.tally import checksum_block

# About the most bins of one column in a cell, the bins of a shard, and the parts of a merge.
_CELL_BINS, _SHARD_BINS, _RADIX = 1000, 2**21, 8


class Shard(NamedTuple):
    sums: CellSums
    centred: Centred | None
    checksum: int  # this and the next are of all rows, and in the first shard alone
    totals: np.ndarray | int  # the weight of each value


class Described(NamedTuple):
    """Of m cells."""

    cells: np.ndarray  # (m,) an object times the number of values, plus a value
    sizes: np.ndarray  # (m,)
    vectors: np.ndarray  # (m, 3) on the sphere
    statistics: np.ndarray  # (m, columns, 3) mean, median and standard deviation
    squares: np.ndarray  # (m,) for clusters, as in `Centred`
    typical_rows: np.ndarray  # (m,)


@dataclass(frozen=True, repr=False)
class SumStep:
    """It takes a block, and then the arrays that ``names`` has."""

    names: tuple[str, ...]  # "label", and any of "outlier_score", "codes" and "others"
    features: list[int]  # those that are described, before the "others"
    metric: Metric
    anchors: np.ndarray  # (objects, D) about which a column that wraps is unrolled
    limits: np.ndarray  # (objects,) their weight
    shapes: ClusterShapes | None
    n_values: int
    n_shards: int

    def __call__(self, block: Block, *arrays: np.ndarray) -> list[Shard]:
        given, checksum = dict(zip(self.names, arrays, strict=True)), checksum_block(block)
        weights = np.ones(len(block.points)) if block.weights is None else block.weights
        weights = np.where(np.isfinite(weights), weights, 0)
        labels, codes = given["label"], given.get("codes", np.zeros(len(weights), np.int32))
        cells = labels * np.int64(self.n_values) + codes
        rows, span = np.flatnonzero((labels >= 0) & (weights > 0)), cells.max(initial=0) + 1
        shards = labels[rows] % self.n_shards
        rows = rows[np.argsort(shards * span + cells[rows])]
        runs = np.split(rows, np.cumsum(np.bincount(shards, minlength=self.n_shards))[:-1])
        centred = None
        if self.shapes:
            centred = self.shapes.count(block._replace(weights=weights), given | {"cells": cells})
            homes = centred.cells // self.n_values % self.n_shards
        found = []
        for shard, own in enumerate(runs):
            points, objects = block.points.take(own, axis=0), labels[own]
            vectors = unit_vectors(points[:, :2]) if self.metric.is_sphere else points[:, :0]
            values = [self._unrolled(points, objects, axis) for axis in self.features]
            values += [*given["others"].take(own, axis=0).T] if "others" in given else []
            sums = sum_cells(cells[own], self.limits[objects], weights[own], vectors, values)
            found.append(Shard(sums, centred and take(centred, homes == shard), 0, 0))
        return [
            Shard(*found[0][:2], checksum, np.bincount(codes, weights, self.n_values)),
            *found[1:],
        ]

    def _unrolled(self, points: np.ndarray, objects: np.ndarray, axis: int) -> np.ndarray:
        values, period = points[:, axis].astype(np.float64), self.metric.periods[axis]
        if period:
            values -= period * np.rint((values - self.anchors[objects, axis]) / period)
        return values


def count_shards(n_rows: int, n_objects: int, n_values: int, n_columns: int) -> int:
    bins = min(n_rows, n_objects * n_values * _CELL_BINS) * max(n_columns, 1)
    return max(min(bins // _SHARD_BINS, n_objects), 1)


def sum_up(rows: LazyRows, step: SumStep) -> tuple[Described, int, np.ndarray]:
    """Also return the rows' checksum, and the weight of each value."""
    graph, parts = rows.each_block("describe", step, _merge)
    shards = graph.accumulate("merge-describe", _merge, parts, step.n_shards, _RADIX)
    found = graph.run([graph.call("statistics", _finish, shard) for shard in shards], "describe")
    described = concatenate([each[0] for each in found])
    return take(described, np.argsort(described.cells)), *found[0][1:]


def _merge(*parts: list[Shard]) -> list[Shard]:
    merged = []
    for own in zip(*parts, strict=True):
        sums, centred, checksums, totals = zip(*own, strict=True)
        merged.append(
            Shard(merge_cell_sums(*sums), merge_shapes(*centred), *map(sum, (checksums, totals)))
        )
    return merged


def _finish(shards: list[Shard]) -> tuple[Described, int, np.ndarray | int]:
    ((sums, centred, checksum, totals),) = shards
    statistics = np.empty((len(sums.cells), len(sums.columns), 3))
    for k, column in enumerate(sums.columns):
        statistics[:, k] = np.column_stack(statistics_of(column))
    centre = (centred.squares, centred.rows) if centred else (sums.sizes, sums.cells)
    return Described(sums.cells, sums.sizes, sums.vectors, statistics, *centre), checksum, totals
