"""What a job measures of each object from its rows: a cluster's radius, or a ridge's widths."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dlsddr.core.catalogue.centres import Centred, distances_to_modes, merge_centred
from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.catalogue.nearest import NearestFinder
from dlsddr.core.catalogue.widths import Distances, count_distances, merge_distances
from dlsddr.core.sample.sampling import Block
from dlsddr.engine.widths import measure_widths
from dlsddr.io.stored.names import WIDTH_NAMES
from dlsddr.io.stored.objects import metric_of, pieces_of

#: The tables that a job adds to those of its model, by the dimension of its objects.
ADDED = {"cluster": ["cluster_radius", "cluster_typical_row"]}
ADDED |= {noun: [name] for noun, name in WIDTH_NAMES.items()}


@dataclass(frozen=True, repr=False)
class ClusterShapes:
    metric: Metric
    modes: np.ndarray

    def count(self, block: Block, values: dict[str, np.ndarray]) -> Centred:
        """``values`` may name other ``cells`` than the labels, by which to sum up the rows."""
        _, start, points, weights = block
        labels = values["label"]
        own = np.flatnonzero(labels >= 0 if weights is None else (labels >= 0) & (weights > 0))
        some = slice(None) if len(own) == len(labels) else own
        distances = distances_to_modes(self.metric, self.modes, labels[some], points[some])
        squares = distances**2 if weights is None else weights[some] * distances**2
        scores = values.get("outlier_score", np.zeros(len(labels), np.float32))[some]
        cells = values.get("cells", labels)[some]
        return merge_centred(Centred(cells, squares, scores, distances, start + own))

    def tables(self, found: Centred, sizes: np.ndarray) -> dict[str, Any]:
        radii, rows = np.full(len(sizes), np.nan), np.full(len(sizes), -1)
        radii[found.cells] = np.sqrt(found.squares / sizes[found.cells])
        rows[found.cells] = found.rows
        return {"cluster_radius": ("cluster", radii), "cluster_typical_row": ("cluster", rows)}


@dataclass(frozen=True, repr=False)
class RidgeShapes:
    finder: NearestFinder
    name: str
    n_vertices: int

    def count(self, block: Block, values: dict[str, np.ndarray]) -> Distances:
        values = values if "across" in values else self.finder(block.points)  # It is not stored.
        return count_distances(values["vertex"], values["across"], block.weights)

    def tables(self, found: Distances, sizes: np.ndarray) -> dict[str, Any]:
        return {self.name: ("vertex", measure_widths(self.finder.pieces, found, self.n_vertices))}


def shapes_of(summary: xr.Dataset, is_cosine: bool) -> ClusterShapes | RidgeShapes | None:
    if "mode" in summary:
        return ClusterShapes(metric_of(summary, is_cosine), summary["mode"].values)
    for noun in WIDTH_NAMES.keys() & summary.sizes.keys():
        finder = NearestFinder(pieces_of(summary))
        return RidgeShapes(finder, WIDTH_NAMES[noun], summary.sizes["vertex"])
    return None


def merge_shapes(*parts: Any) -> Any:
    return parts[0] and (merge_centred if isinstance(parts[0], Centred) else merge_distances)(
        *parts
    )
