"""Fit or load the models of one batch of groups, and keep all that they say in the scratch space.

A batch's report is kept last, and vouches for its models and its answers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from sklearn.base import clone

from dlsddr.core.sample.sampling import Block
from dlsddr.engine.graph import within_task
from dlsddr.engine.passes import RowMapper, count_members
from dlsddr.engine.regroup import NamedRows, join_rows, split_rows
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, collected_warnings
from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.loading import from_record, to_record, with_levels
from dlsddr.io.stored.model import digest_record
from dlsddr.io.stored.packs import Packs, pack
from dlsddr.io.stored.scratch import Scratch
from dlsddr.io.table.blocks import as_points
from dlsddr.io.table.held import AT_HAND
from dlsddr.io.table.times import TIMES
from dlsddr.jobs.groups.plan import Batch
from dlsddr.jobs.groups.tables import shifted, stack_tables, starts_of, tables_of
from dlsddr.jobs.mapping import stored_rows

#: What the client learns of a batch. It is plain, so that the scratch space can hold it.
Report = dict[str, Any]
# What a fit may raise for its own rows. A fault of a store or of the cluster is no such thing.
_FAILURES = ValueError, ArithmeticError, LookupError


@dataclass(frozen=True)
class _Outcome:
    fitted: Fitted | None
    note: str = ""
    count: int | None = None  # of its clusters, if they have yet to be put in order of size


@dataclass(frozen=True, repr=False)
class BatchFitter:
    template: Any  # an estimator that is not fitted
    features: list[str]
    times: dict[str, str]
    scratch: Scratch
    packs: Packs | None = None  # whose models are applied instead
    n_models: int = 0  # the first so many groups are theirs

    def small(self, batch: Batch, given: list[NamedRows]) -> Report:
        """Do all of a batch in this task."""
        return within_task(self._small, batch, *given)

    def _small(self, batch: Batch, rows: NamedRows) -> Report:
        outcomes, answers = [], []
        parts = split_rows(rows, rows["group"] - batch.first, batch.stop - batch.first)
        for group, own in enumerate(parts, batch.first):
            weights = own.get("weights")
            outcomes.append(outcome := self._model(group, own["points"], weights))
            found = {}
            if outcome.fitted:
                found = stored_rows(outcome.fitted.plain_mapper, own["points"])
                if outcome.count is not None:
                    sizes = count_members(found["label"], weights, outcome.count)
                    found["label"] = outcome.fitted.renumber(sizes)[found["label"]]
            answers.append(found and found | {"number": own["number"]})
        report, starts = self._report(batch, outcomes)
        each = zip(answers, starts, strict=True)
        moved = [{k: shifted(k, v, at) for k, v in found.items()} for found, at in each if found]
        report["pieces"] = self._keep(f"{batch.number}", join_rows(*moved)) if moved else []
        self.scratch.put(f"report-{batch.number}", report)
        return report

    def large(self, batch: Batch, rows: LazyRows) -> Report:
        """Fit one group across the workers. Its ``rows`` have their numbers beside them."""
        outcome = self._model(batch.first, rows.points, rows.weights)
        pieces, labels = [], None
        if fitted := outcome.fitted:
            step = partial(self._answer_block, batch, fitted.plain_mapper, outcome.count)
            pieces, sizes = rows.sweep("count", step, _merge_answered)
            labels = None if outcome.count is None else fitted.renumber(sizes)
        report = self._report(batch, [outcome])[0] | {"pieces": pieces, "labels": labels}
        self.scratch.put(f"report-{batch.number}", report)
        return report

    def _answer_block(
        self, batch: Batch, mapper: RowMapper, count: int | None, block: Block, numbers: np.ndarray
    ) -> tuple[list[Any], Any]:
        found = stored_rows(mapper, block.points)
        sizes = 0 if count is None else count_members(found["label"], block.weights, count)
        return self._keep(f"{batch.number}-{block.number}", found | {"number": numbers}), sizes

    def _keep(self, name: str, answers: NamedRows) -> list[tuple[str, int, int]]:
        """Return the name of the piece, if there is one, with its first and its last row."""
        if not len(numbers := answers["number"]):
            return []
        self.scratch.put(name := f"answers-{name}", answers)
        return [(name, int(numbers.min()), int(numbers.max()))]

    def _model(self, group: int, points: Any, weights: Any) -> _Outcome:
        if self.packs:
            if (record := self.packs.record(group) if group < self.n_models else None) is None:
                return _Outcome(None, "The given result has no model for it.")
            return _attempt(
                lambda: (with_levels(from_record(*record), self.template.get_params()), None)
            )
        X = as_points(points, self.features).assign_attrs({TIMES: self.times})
        X.encoding[AT_HAND] = True
        return _attempt(partial(_fit, clone(self.template), X, weights))

    def _report(self, batch: Batch, outcomes: list[_Outcome]) -> tuple[Report, list[Any]]:
        models = [outcome.fitted for outcome in outcomes]
        summaries = [model.summary if model else xr.Dataset() for model in models]
        parts = [tables_of(summary, k) for k, summary in enumerate(summaries, batch.first)]
        packed = pack([to_record(model.estimator) if model else None for model in models])
        self.scratch.put(f"models-{batch.number}", packed)
        fitted = [model for model in models if model]
        empty = np.empty((0, len(self.features)))
        report = {
            "digest": digest_record(packed),
            "is_fitted": np.array([model is not None for model in models]),
            "notes": [outcome.note for outcome in outcomes],
            "tables": stack_tables(parts),
            "attrs": list({repr(summary.attrs): summary.attrs for summary in summaries}.values()),
            "extents": np.reshape([model.extent for model in fitted], (-1, len(self.features), 2)),
            "like": stored_rows(fitted[0].plain_mapper, empty) if fitted else None,
        }
        return report, starts_of(parts)


def _fit(estimator: Any, X: xr.DataArray, weights: Any) -> tuple[Any, int | None]:
    unordered = Fitted(estimator).fit(X, weights)
    return estimator, unordered and unordered[1]  # type: ignore[return-value]


def _attempt(make: Callable[[], tuple[Any, int | None]]) -> _Outcome:
    with collected_warnings() as notes:
        try:
            estimator, count = make()
        except _FAILURES as error:
            is_known = isinstance(error, InputError)
            return _Outcome(None, str(error) if is_known else f"Its fit failed with {error!r}.")
    return _Outcome(Fitted(estimator), " ".join(notes), count)


def _merge_answered(*parts: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
    return [piece for pieces, _ in parts for piece in pieces], sum(sizes for _, sizes in parts)
