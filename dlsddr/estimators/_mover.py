"""What the two estimators that move points share."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.metaestimators import available_if

from dlsddr.core.ascent.field import AscentOptions, score_block
from dlsddr.core.ascent.status import Status, describe_flagged
from dlsddr.core.catalogue.footprint import answer_within
from dlsddr.core.jit import Array
from dlsddr.engine.passes import RowMapper
from dlsddr.engine.search import replicates
from dlsddr.errors import warn
from dlsddr.estimators._base import Estimator
from dlsddr.estimators._training import Training


def _measure_replicate(
    training: Training, measure: Callable[[Training], Array], seed: int
) -> Array:
    return measure(training.replicate(seed))


def _has_density(estimator: Estimator) -> bool:
    if estimator.preset == "paper":
        raise AttributeError('With preset="paper" there is no density: use the default preset.')
    return True


class Mover(Estimator):
    """Base of the estimators that move points; ``_state["model"]`` has a scaler and a field."""

    max_iter: int
    n_bootstrap: int

    @abstractmethod
    def _ascent_options(self) -> AscentOptions: ...

    @abstractmethod
    def _row_mapper(self, *, whole: bool = False) -> RowMapper:
        """Return the function for each block. A job's is ``whole``, with all there is to say."""

    def _fit_without_labels(self, X: Any, sample_weight: Any, randoms: Any) -> bool:
        """Fit for a job; tell whether it takes a count of all rows to put the answer in order."""
        self._fit(X, sample_weight, randoms)
        return False

    def _within_footprint(self, mapper: RowMapper) -> RowMapper:
        footprint = self._state.get("footprint")
        return partial(answer_within, footprint, mapper) if footprint else mapper

    def _bootstrap(self, training: Training, measure: Callable[[Training], Array]) -> Array:
        """Stack what ``measure`` makes of each replicate."""
        seeds = training.rng.integers(2**63, size=self.n_bootstrap).tolist()
        replicate = partial(_measure_replicate, training, measure)
        return np.array(replicates(replicate, seeds, as_tasks=training.is_held))

    @available_if(_has_density)
    def score_samples(self, X: Any) -> Any:
        """Return the log density at each point, up to a constant. The paper's preset has none.

        With a bandwidth, and for ridges in up to three columns, it is that of the blurred rows.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        log_density : array of shape (n,)
            NaN for a row with a missing value. Lazy if ``X`` is.

        Examples
        --------
        >>> import dlsddr
        >>> X, _ = dlsddr.datasets.three_blobs(600, random_state=0)
        >>> mode, valley = dlsddr.LSLDGC(random_state=0).fit(X).score_samples([[0, 1], [0, -1]])
        >>> bool(mode > valley + 2)
        True
        """
        table, model = self._read_more(X), self._state["model"]
        (scores,) = table.apply(partial(score_block, model.scaler, model.field), "score", "score")
        return table.like_input(scores, "log_density")

    def status(self, X: Any) -> Any:
        """Say how the search ends for each point.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        status : int8 array of shape (n,)
            0 converged, 1 out of iterations, 2 outside the model's reach, 3 not on a ridge,
            4 missing input, 5 background, 6 all zeros with ``metric="cosine"``, 8 where there are
            no randoms. Lazy if ``X`` is.

        Examples
        --------
        >>> import dlsddr
        >>> X, _ = dlsddr.datasets.three_blobs(600, random_state=0)
        >>> model = dlsddr.LSLDGC(random_state=0).fit(X)
        >>> model.status([[0, 1], [1e6, 0], [float("nan"), 0]]).tolist()
        [0, 2, 4]
        """
        table = self._read_more(X)
        return table.like_input(*table.apply(self._row_mapper(), "status", "status"), "status")


def warn_of_flagged(status: Any) -> None:
    """Count the flagged points in a warning. Lazy results have none to count yet."""
    if isinstance(status, np.ndarray) and status.any():
        counts = np.bincount(status, minlength=len(Status)).tolist()
        if flagged := describe_flagged(counts):
            warn(flagged)
