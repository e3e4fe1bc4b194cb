"""What the two estimators that move points share."""

from typing import Any

import numpy as np

from dlsddr.core.field import Motion, gradient, move
from dlsddr.core.jit import Array
from dlsddr.core.status import Status, describe_flagged
from dlsddr.engine.rows import RowMapper
from dlsddr.estimators._base import Estimator, warn


class Mover(Estimator):
    """Base of the estimators that move points; ``_state["model"]`` has a frame and a field."""

    max_iter: int
    n_bootstrap: int

    def _motion(self) -> Motion:
        raise NotImplementedError

    def _row_mapper(self) -> RowMapper:
        """Return the function that a job applies to each block."""
        raise NotImplementedError

    def status(self, X: Any) -> Any:
        """Say how the search ends for each point.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        status : int8 array of shape (n,)
            0 converged, 1 out of iterations, 2 outside the model's reach, 3 not on a ridge,
            4 missing input. Lazy if ``X`` is.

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

    def _gradient(self, points: Array) -> Array:
        """Return the gradient of the log density at ``points`` (n, D), in the input's units."""
        frame, field = self._state["model"][:2]
        slopes = np.zeros(points.shape)
        slopes[:, frame.kept] = gradient(field, frame.enter(points)) / frame.scales[frame.kept]
        return slopes

    def _paths(self, points: Array, n_steps: int = 30) -> Array:
        """Return the first steps from ``points`` (n, D) and the end, as (n, n_steps + 2, D)."""
        frame, field = self._state["model"][:2]
        motions = [
            self._motion()._replace(max_iter=k) for k in (*range(n_steps + 1), self.max_iter)
        ]
        return np.stack([frame.leave(move(field, frame.enter(points), m).ends) for m in motions], 1)


def warn_of_flagged(status: Any) -> None:
    """Count the flagged points in a warning. Lazy results have none to count yet."""
    if isinstance(status, np.ndarray) and status.any():
        warn(describe_flagged(np.bincount(status, minlength=len(Status)).tolist()))
