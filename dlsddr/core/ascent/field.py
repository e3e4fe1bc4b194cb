"""What every kind of fitted gradient field can do. The kinds are in `core.fields`."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from dlsddr.core.ascent.density import Terms, Values, derivatives
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach, ascend
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import LARGEST_VALUE
from dlsddr.core.sample.scaling import Scaler

# Kernels that are fitted together show detail of about this share of their width. Set on the rings
# of `benchmarks.clumps`: less puts more nodes on a ridge than the field can tell apart.
_FITTED_DETAIL = 0.35


class AscentOptions(NamedTuple):
    """The settings of an ascent."""

    max_iter: int
    ridge_dim: int = 0
    by_coordinate: bool = False


class Field(Protocol):
    """All points are finite, (n, D), and in working coordinates."""

    @property
    def n_centers(self) -> int: ...

    @property
    def has_density(self) -> bool: ...

    def has_order(self, order: int) -> bool:
        """Tell whether the derivatives are those that modes (1) or ridges (2) need."""

    def gradient(self, points: Array) -> Array:
        """Return the gradient of the log density."""

    def log_density(self, points: Array) -> Array:
        """Return it up to a constant, if the field `has_density`. The paper's has none."""

    def move(self, points: Array, options: AscentOptions, reach: Reach = EVERYWHERE) -> Ascent:
        """Move points to the modes, or onto the ridges."""


class Sites(NamedTuple):
    """The parts of a field that hold rows: a spline's leaves, or a mixture's components."""

    numbers: Array  # (S,) ascending, among all the field's parts
    places: Array  # (S, D) about the mean of their rows
    weights: Array  # (S,) in observations


class DensityField(ABC):
    """A field that is the gradient of one log density, in rows to a unit of volume.

    Modes, saddles, curves and membership need no more of it than this. A subclass is also a named
    tuple of what is stored.
    """

    has_density = True

    @abstractmethod
    def _terms(self) -> Terms: ...

    @cached_property
    def terms(self) -> Terms:
        return self._terms()

    def __getstate__(self) -> Any:
        return None  # the terms may be large, and each worker can make them

    @property
    @abstractmethod
    def n_centers(self) -> int:
        """The number of basis functions."""

    @property
    @abstractmethod
    def n_parts(self) -> int: ...

    #: Whether the heights follow the rows' counts at every scale, and need no second look.
    follows_counts = False

    @abstractmethod
    def strongest(self, points: Array, groups: Array, reach: Reach) -> tuple[Array, Array]:
        """Return the part to which each point most belongs, or -1 beyond the ``reach``.

        Also return the share of the density there that its entry in ``groups`` (parts,) holds.
        """

    @abstractmethod
    def rivals(self, sites: Sites, basins: Array, which: slice) -> Array:
        """Pair the sites ``which`` with neighbours in other ``basins`` (S,), as (E, 2) sites."""

    def ridge_scales(self, kernels: Array, widths: Array, dim: int) -> tuple[Array, Array, Array]:
        """Return how far apart nodes lie (n,), the smoothing along (n,), and the ``widths``.

        ``kernels`` (n, D) are the lengths of the stiffness along the ridge and then across it.
        """
        radii = np.maximum(widths[:, 0], _FITTED_DETAIL * kernels[:, dim - 1])
        return radii, radii, widths

    def has_order(self, order: int) -> bool:
        return True

    def at(self, points: Array, order: int = 0) -> Values:
        return derivatives(self.terms, points, order)

    def gradient(self, points: Array) -> Array:
        return derivatives(self.terms, points, 1, is_lean=True).gradient

    def log_density(self, points: Array) -> Array:
        return self.at(points).height if len(points) else np.empty(0)

    def move(self, points: Array, options: AscentOptions, reach: Reach = EVERYWHERE) -> Ascent:
        if not len(points):
            return Ascent.start(points)
        return ascend(self.terms, points, reach=reach, **options._asdict())


class Fit(NamedTuple):
    """A field, and what its fit has learnt of the rows besides."""

    field: DensityField
    sites: Sites
    reach: Reach
    space: Space
    gap_height: float | None = None  # the log density below which no saddle joins clusters
    curves: tuple[Array, Array] | None = None  # parts (E, 2) on one curve, and a place between them


def score_block(scaler: Scaler, field: Field, block: Array) -> dict[str, Array]:
    """Return the log density at each row of ``block`` (n, D), as its ``score``."""
    finite, scores = scaler.can_enter(block), np.full(len(block), np.nan)
    scores[finite] = field.log_density(
        scaler.enter(block[finite]).clip(-LARGEST_VALUE, LARGEST_VALUE)
    )
    return {"score": scores}
