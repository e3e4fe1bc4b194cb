"""Values that several rows share in one column, and the intervals that they stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from dlsddr.core.hashing import find_keys, make_table
from dlsddr.core.jit import Array, plain

#: Working values that agree to so many digits are the same, whatever the scaling did to them.
DIGITS = 9

# Set by trial on the rounded and clipped tables of the tests. Each trades false modes at tied
# values against real ones that are spread away.
# A column with this share of distinct values is not rounded.
_DISTINCT = 0.99
# The gaps that give the usual one at each place. A column with fewer may hold categories.
_AROUND = 5
# Two gaps are the same step within these shares: of a few values, and of atoms.
_SAME_STEP, _SAME_ATOM_STEP = 0.05, 0.1
# Categories get a Gaussian spread of this share of their gaps, cut off at so many of those.
_CATEGORY_SPREAD, _CATEGORY_REACH = 0.05, 4
# An *atom* is a value with this many times the rows of any within so many, and so many more.
_ATOM, _BESIDE = 5, 3
# A column with fewer values has none, as those may be categories.
_FEWEST_VALUES = 20
# In the column's spreads, the farthest that clipped values are taken to lie beyond their limit.
_LONGEST_TAIL = 2.0


class Rounding(NamedTuple):
    """The recorded values of a column, and the steps around those that several rows share."""

    values: Array  # (T,) ascending
    below: Array  # (T,)
    above: Array  # (T,)
    is_lattice: bool = True

    @property
    def width(self) -> float:
        """The usual width over which a value is spread."""
        return float(np.median(self.below[self.below > 0])) * (
            1 if self.is_lattice else 2 * _CATEGORY_REACH
        )

    def offsets(self, column: Array, uniforms: Array) -> Array:
        """Return what spreads each value over the interval that rounds to it."""
        below, above = self.steps(column)
        if self.is_lattice:
            return (uniforms * (below + above) - below) / 2
        return below * ndtri(uniforms).clip(-_CATEGORY_REACH, _CATEGORY_REACH)

    def steps(self, column: Array) -> tuple[Array, Array]:
        """Return the steps below and above each value; zero if it is not a shared one."""
        which = find_keys(_as_keys(self.values), _as_keys(column.round(DIGITS)))
        return np.r_[self.below, 0][which], np.r_[self.above, 0][which]


def rounding_steps(roundings: Sequence[Rounding | None]) -> Array:
    """Return the usual step (D,) of each column, or 0."""
    return np.array([rounding.width if rounding else 0 for rounding in roundings])


def _as_keys(values: Array) -> Array:
    """A hash table is several times faster than sorting. The sum leaves no negative zero."""
    return (plain(values) + 0.0).view(np.int64)


def find_rounding(column: Array) -> Rounding | None:
    rounded = column.round(DIGITS)
    at_ends = max(np.count_nonzero(rounded == end) for end in (rounded.min(), rounded.max()))
    n_values = np.count_nonzero(make_table(_as_keys(rounded)) >= 0)
    if n_values > _DISTINCT * len(column) - 2 and at_ends <= 2 * _ATOM:
        return None
    values, ties = np.unique(rounded, return_counts=True)
    if len(values) < 2:
        return None
    gaps = np.diff(values)
    usual = usual_gaps(gaps)
    gaps = np.minimum(gaps, 2 * usual)
    # One gap, or a few that all differ, show no step at all: the values are categories.
    if len(gaps) < _AROUND and np.count_nonzero(np.diff(values) < (1 + _SAME_STEP) * usual) < 2:
        steps = _CATEGORY_SPREAD * usual[0] * (ties > 1)
        return Rounding(values, steps, steps, is_lattice=False)
    return Rounding(values, np.r_[gaps[0], gaps] * (ties > 1), np.r_[gaps, gaps[-1]] * (ties > 1))


def undo_rounding(column: Array, rounding: Rounding | None, rng: np.random.Generator) -> float:
    """Spread tied values over the interval that rounds to them, in place; return its variance."""
    if rounding is None:
        return 0.0
    below, above = rounding.steps(column)
    column += rounding.offsets(column, rng.random(len(column)))
    return float((np.median(below + above) / 2) ** 2 / 12)


def usual_gaps(gaps: Array) -> Array:
    """A gap much wider than those around it is a gap in the data, and not the recording step."""
    if len(gaps) < _AROUND:
        return np.full(len(gaps), gaps.min(initial=np.inf))
    # Towards an end the steps may grow fast, as those of the roots of counts do.
    padded = np.pad(gaps, _AROUND // 2, "symmetric")
    usual = np.sort(sliding_window_view(padded, _AROUND))[:, _AROUND // 2]
    usual[[0, -1]] *= (usual[[1, -2]] / usual[[2, -3]]).clip(1, 2)
    return usual


def find_atoms(column: Array, rounding: Rounding | None) -> Rounding | None:
    """Return the intervals of values that are far commoner than those beside them.

    At even steps they come from a coarser rounding of some rows. At an end of the column they were
    clipped, and get twice the room that as many other rows take there. Any others are left alone.
    """
    if rounding is None or len(rounding.values) < _FEWEST_VALUES:
        return None
    values, ties = np.unique(column.round(DIGITS), return_counts=True)
    windows = sliding_window_view(np.pad(ties, _BESIDE), _BESIDE).max(axis=1)
    beside = np.maximum(windows[: len(ties)], windows[-len(ties) :])
    atoms = np.flatnonzero(ties > _ATOM * (beside + 1))
    below, above, gaps = rounding.below[atoms], rounding.above[atoms], np.diff(values[atoms])
    steps = usual_gaps(gaps)
    if len(atoms) > 2 and np.mean(np.abs(gaps / steps - 1) < _SAME_ATOM_STEP) > 0.5:
        return Rounding(values[atoms], np.r_[steps[0], steps], np.r_[steps, steps[-1]])
    for end, order, outer in (0, 1, below), (len(values) - 1, -1, above):
        if end in atoms:
            passed = ties[::order][1:].cumsum()
            last = passed.searchsorted(min(ties[end], passed[-1] / 2))
            room = abs(values[::order][last + 1] - values[end]) * ties[end] / passed[last]
            outer[atoms == end] += 2 * min(2 * room, _LONGEST_TAIL)
    kept = np.isin(atoms, [0, len(values) - 1])
    return Rounding(values[atoms][kept], below[kept], above[kept]) if kept.any() else None
