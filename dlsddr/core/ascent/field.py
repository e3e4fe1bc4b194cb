"""What every kind of fitted gradient field can do. The kinds are in `core.fields`."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.jit import Array
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.sample.observations import WILDEST, Observations
from dlsddr.core.sample.sampling import finite_rows
from dlsddr.core.sample.scaling import Scaler

if TYPE_CHECKING:
    from dlsddr.core.modes.peaks import Basins, Grouping
    from dlsddr.core.modes.tree import Tree


class Motion(NamedTuple):
    """The settings of an ascent."""

    max_iter: int
    ridge_dim: int = 0
    by_coordinate: bool = False


class Field(Protocol):
    """All points are finite, (n, D), and in working coordinates."""

    @property
    def n_centers(self) -> int: ...

    def has_order(self, order: int) -> bool:
        """Tell whether the derivatives are those that modes (1) or ridges (2) need."""

    def gradient(self, points: Array) -> Array:
        """Return the gradient of the log density."""

    def log_density(self, points: Array) -> Array:
        """Return it up to a constant. The paper's field has none, and must not be asked."""

    def move(self, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
        """Move points to the modes, or onto the ridges."""


class SampleField(Field, Protocol):
    """A field small enough for one process to find its modes, by climbing from its sample."""

    @property
    def seeds(self) -> Array:
        """Places from which climbs reach every peak: the means of `lumps`, if there are any."""

    @property
    def is_full(self) -> bool:
        """Whether its size, and not the rows, set a limit to its detail."""

    @property
    def is_too_wide(self) -> bool:
        """Whether it spans more of the sphere than it can follow."""

    @property
    def lumps(self) -> Mixture | None:
        """Kernels near whose means a point need not climb."""

    def measure_reach(self, observed: Observations) -> Reach:
        """Find out from the rows how far the field can be trusted."""

    def peak_metric(self, place: Array) -> Array:
        """Return the lower-triangular (D, D) metric of `Peaks` for a peak at ``place``."""

    def group(self, basins: "Basins", observed: Observations, min_size: float) -> "Tree | Grouping":
        """Relate the peaks to each other: in a tree, if they have heights."""


class Recipe(Protocol):
    def refit(self, observed: Observations) -> SampleField:
        """Fit the field to reweighted rows, with everything that was selected held fixed."""


def score_block(scaler: Scaler, field: Field, block: Array) -> dict[str, Array]:
    """Return the log density at each row of ``block`` (n, D), as its ``score``."""
    finite, scores = finite_rows(block), np.full(len(block), np.nan)
    scores[finite] = field.log_density(scaler.enter(block[finite]).clip(-WILDEST, WILDEST))
    return {"score": scores}
