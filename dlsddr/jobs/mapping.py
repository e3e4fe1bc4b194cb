"""What a worker does with one block. Imports neither scikit-learn nor Matplotlib."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dlsddr.core.sample.sampling import Block
from dlsddr.engine.passes import RowMapper, count_members
from dlsddr.io.stored.chunks import RowWriter
from dlsddr.io.stored.groups import together
from dlsddr.io.stored.names import ROW_NAMES
from dlsddr.io.stored.scratch import Scratch
from dlsddr.jobs.tally import Counter, Tally


def stored_rows(mapper: RowMapper, block: np.ndarray) -> dict[str, np.ndarray]:
    """The per-row arrays under their stored names. Any others are only for the tally."""
    return {ROW_NAMES.get(name, name): values for name, values in mapper(block).items()}


@dataclass(frozen=True, repr=False)
class CountStep:
    """Count a block's rows by cluster, and keep its answers until the clusters are in order."""

    mapper: RowMapper
    n_clusters: int
    scratch: Scratch
    is_resumed: bool

    def __call__(self, block: Block) -> np.ndarray:
        name = f"block-{block.number}"
        if not self.is_resumed or (values := self.scratch.get(name)) is None:
            self.scratch.put(name, values := stored_rows(self.mapper, block.points))
        return count_members(values["label"], block.weights, self.n_clusters)


@dataclass(frozen=True, repr=False)
class Renumbered:
    """The answers that `CountStep` has kept, with the final ``labels`` (C + 1,)."""

    scratch: Scratch
    labels: np.ndarray
    placer: Callable[[np.ndarray, np.ndarray], np.ndarray] | None

    def __call__(self, block: Block) -> dict[str, np.ndarray]:
        if (values := self.scratch.get(f"block-{block.number}")) is None:
            raise LostAnswers
        values["label"] = self.labels[values["label"]]
        return values | (
            {"view": self.placer(block.points, values["label"])} if self.placer else {}
        )


class LostAnswers(Exception):
    """The rows have to be mapped again."""


def map_block(mapper: RowMapper, block: Block) -> dict[str, np.ndarray]:
    return stored_rows(mapper, block.points)


@dataclass(frozen=True, repr=False)
class MapStep:
    """Finish one block. A finished block is only counted, so any task may run again."""

    answer: Callable[[Block], dict[str, np.ndarray]]
    writer: RowWriter
    counter: Counter
    stable_ids: np.ndarray | None = None  # (C + 1,) by label

    def __call__(self, block: Block) -> Tally:
        if (values := self.writer.read(block.number)) is not None:
            return self.counter.count(block, values)
        values = self.answer(block)
        if self.stable_ids is not None:
            values["stable_id"] = self.stable_ids[values["label"]]
        write = partial(self.writer.write, block.number, values)
        return together(write, partial(self.counter.count, block, values))[1]


@dataclass(frozen=True, repr=False)
class BinStep:
    """Map a random ``share`` of the rows, and bin their ``columns``, or else their view."""

    mapper: RowMapper | None
    share: float
    columns: list[int] | None
    counter: Counter

    def __call__(self, block: Block) -> Tally:
        number, start, points, weights = block
        if self.share < 1:  # before the mapper, which is most of the cost
            size = math.ceil(self.share * len(points))
            picked = np.random.default_rng(number).choice(len(points), size, replace=False)
            points, weights = points[picked], None if weights is None else weights[picked]
        values = self.mapper(points) if self.mapper else {"status": np.zeros(len(points), np.int8)}
        view = values.pop("view", points)
        places = view if self.columns is None else values.get("ridge", points)[:, self.columns]
        return self.counter.count(Block(number, start, places, weights), values)
