"""The two passes of a job over its input: one to check it, and one to map and write it."""

from dataclasses import dataclass

import dask.array as da
import numpy as np

from dlsddr.engine.rows import RowMapper
from dlsddr.engine.sweep import sweep
from dlsddr.io.rows import RowWriter
from dlsddr.jobs.inputs import Inputs
from dlsddr.jobs.tally import Counter, Tally, checksum_block, merge_tallies


def stored_rows(mapper: RowMapper, block: np.ndarray) -> dict[str, np.ndarray]:
    """The per-row arrays under their stored names: ``filament`` is a dimension of the result."""
    values = mapper(block)
    return {"filament_id" if name == "filament" else name: values[name] for name in values}


@dataclass(frozen=True, repr=False)
class MapStep:
    """Finish one block. A finished block is only counted, so any task may run again."""

    mapper: RowMapper
    writer: RowWriter
    counter: Counter

    def __call__(self, index: int, block: np.ndarray, weights: np.ndarray | None) -> Tally:
        values = self.writer.read(index)
        if values is None:
            values = stored_rows(self.mapper, block)
            self.writer.write(index, values)
        return self.counter.count(index, block, weights, values)


def _total(checksums: list[int]) -> int:
    return sum(checksums)


def check_graph(inputs: Inputs, block_rows: int) -> da.Array:
    points, weights = inputs.points.data, inputs.weights
    return sweep(
        checksum_block, _total, points, weights, block_rows=block_rows, name="dlsddr-check"
    )


def map_graph(step: MapStep, inputs: Inputs, block_rows: int) -> da.Array:
    points, weights = inputs.points.data, inputs.weights
    return sweep(step, merge_tallies, points, weights, block_rows=block_rows, name="dlsddr-map")
