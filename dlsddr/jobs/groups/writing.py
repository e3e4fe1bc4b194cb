"""The graphs that put the batches' answers back into the order of the rows, and write them."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dlsddr.core.ascent.status import NO_ANSWER, Status
from dlsddr.core.sample.sampling import Block
from dlsddr.engine.regroup import NamedRows, exchange, rounds, split_rows
from dlsddr.engine.run import stage
from dlsddr.engine.sweep import LazyRows
from dlsddr.io.stored.chunks import RowWriter
from dlsddr.io.stored.scratch import Scratch
from dlsddr.jobs.groups.batches import Report
from dlsddr.jobs.groups.tables import shifted, starts_of
from dlsddr.jobs.mapping import LostAnswers
from dlsddr.jobs.tally import Counter as TallyCounter
from dlsddr.jobs.tally import Tally, merge_tallies


class _Piece(NamedTuple):
    name: str
    first: int  # row
    last: int
    starts: Counter[str]
    labels: np.ndarray | None  # its final ones, by those that it has


@dataclass(frozen=True, repr=False)
class GroupWriter:
    scratch: Scratch
    like: NamedRows  # the answers for no row
    n_groups: int
    block_rows: int
    writer: RowWriter
    counter: TallyCounter

    def write_all(self, reports: list[Report], rows: LazyRows) -> Tally:
        """The ``rows`` have their groups beside them."""
        starts = starts_of([report["tables"] for report in reports])
        each = zip(reports, starts, strict=True)
        pieces = [
            _Piece._make([*own, at, r.get("labels")]) for r, at in each for own in r["pieces"]
        ]
        tallies: list[Tally] = []
        width = 2 * rows.points.shape[1] + len(self.like)
        with stage("map"):
            for run in rounds([width * count for count in rows.points.chunks[0]]):
                tallies = [merge_tallies(*tallies, self._write_run(pieces, rows, run))]
        return tallies[0]

    def _write_run(self, pieces: list[_Piece], rows: LazyRows, run: slice) -> Tally:
        count, (start, stop) = (
            run.stop - run.start,
            np.array([run.start, run.stop]) * self.block_rows,
        )
        graph, blocks = rows.take_blocks([*range(run.start, run.stop)]).each_block("read", _given)
        held = graph.hold("writer", self)
        near = [piece for piece in pieces if piece.first < stop and piece.last >= start]
        load = (partial(_load, piece, run.start, count) for piece in [*near, None])
        splits = [graph.call("sort-answers", own, held, is_source=True) for own in load]
        given = enumerate(zip(blocks, exchange(graph, splits, count), strict=True), run.start)
        tallies = [graph.call("map", _write, held, number, *own) for number, own in given]
        return graph.run([graph.reduce("merge-map", merge_tallies, tallies)], "map")[0]


def _given(*arguments: Any) -> tuple[Any, ...]:
    return arguments


def _load(piece: _Piece | None, first: int, count: int, own: GroupWriter) -> list[NamedRows]:
    found = own.like | {"number": np.empty(0, np.int64)}
    if piece:
        if (found := own.scratch.get(piece.name)) is None:
            raise LostAnswers
        if piece.labels is not None:
            found["label"] = piece.labels[found["label"]]
        found = {name: shifted(name, values, piece.starts) for name, values in found.items()}
    return split_rows(found, found["number"] // own.block_rows - first, count)


def _write(
    own: GroupWriter, number: int, given: tuple[Block, np.ndarray], answers: list[NamedRows]
) -> Tally:
    (block, groups), (found,), values = given, answers, {}
    block = block._replace(number=number, start=number * own.block_rows)
    missing = NO_ANSWER | {"status": Status.NO_MODEL}
    for name, like in own.like.items():
        none = missing.get(name, np.nan if like.dtype.kind == "f" else -1)
        values[name] = np.full((len(groups), *like.shape[1:]), none, like.dtype)
        values[name][found["number"] - block.start] = found[name]
    values["status"][groups == own.n_groups] = Status.MISSING_INPUT
    own.writer.write(number, values)
    return own.counter.count(block, values | {"group": np.where(groups < own.n_groups, groups, -1)})
