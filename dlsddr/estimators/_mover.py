"""What the two estimators that move points share."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.metaestimators import available_if

from dlsddr.core.ascent.field import Motion, Recipe, SampleField, score_block
from dlsddr.core.ascent.status import Status, describe_flagged
from dlsddr.engine.passes import RowMapper
from dlsddr.errors import warn
from dlsddr.estimators._base import Estimator, Training
from dlsddr.estimators._local import LocalFit, plan_local_fit


def _warn_of_distortion(training: Training) -> None:
    if training.scaler.space.periods.any():
        warn(
            "Rows lie all round a period, and this model has an edge where they are fewest: "
            "leave out preset and n_centers for one that has none."
        )


def _has_density(estimator: Estimator) -> bool:
    if estimator.preset == "paper":
        raise AttributeError('With preset="paper" there is no density: use the default preset.')
    return True


class Mover(Estimator):
    """Base of the estimators that move points; ``_state["model"]`` has a scaler and a field."""

    max_iter: int
    n_bootstrap: int

    @abstractmethod
    def _motion(self) -> Motion: ...

    @abstractmethod
    def _row_mapper(self, *, whole: bool = False) -> RowMapper:
        """Return the function for each block. A job's is ``whole``, with all there is to say."""

    def _fit_either(self, training: Training, *, beyond_sample: bool) -> Any:
        """Fit the local model to large input, and to any that fills the smooth one to its limit."""
        may_be_local = self.preset == "auto" and self.n_centers is None
        plan = partial(plan_local_fit, training, self.sample_size is not None, beyond_sample)
        if not (may_be_local and (fit := plan())):
            field, recipe = self._fit_field(training)
            if not (
                may_be_local and (field.is_full or field.is_too_wide) and (fit := plan(needed=True))
            ):
                if field.is_full and len(field.seeds) > 1:
                    warn(
                        "The pilot is full, though the rows hold more detail: leave out n_centers."
                    )
                _warn_of_distortion(training)
                return self._use_sample_fit(training, field, recipe)
        return self._fit_locally(training, fit)

    @abstractmethod
    def _fit_field(self, training: Training) -> tuple[SampleField, Recipe]: ...

    @abstractmethod
    def _use_sample_fit(self, training: Training, field: SampleField, recipe: Recipe) -> Any: ...

    @abstractmethod
    def _fit_locally(self, training: Training, fit: LocalFit) -> Any: ...

    @available_if(_has_density)
    def score_samples(self, X: Any) -> Any:
        """Return the log density at each point, up to a constant. The paper's preset has none.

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
            4 missing input, 5 background. Lazy if ``X`` is.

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
