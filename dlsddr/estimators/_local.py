"""``preset="auto"`` on large input: local pieces, fitted to every row."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from dlsddr.core.jit import Array, concatenate
from dlsddr.core.local.bins import MAX_FEATURES
from dlsddr.core.local.pieces import Gaussians, Pieces, build_pieces
from dlsddr.core.local.splitting import MOST_PARTS, as_gaussians
from dlsddr.core.local.stream import SEAM_BLUR, Stream
from dlsddr.core.mixture.growth import grow_mixture
from dlsddr.core.sample.observations import WILDEST, distinct_rows
from dlsddr.engine.refine import refine_windows, split_gaussians
from dlsddr.engine.sweep import LazyRows
from dlsddr.estimators._base import SAMPLE_ROWS, Training

#: Up to this many observations, one smooth model makes better use of them.
SMOOTH_ROWS = 25_000
_FINEST_LEVEL = -40
# With few rows, where a lattice happens to lie matters. The mean of several is smoother.
_AVERAGED_ROWS, _MOST_LATTICES = 300_000, 12
_FIRST_ROWS = 12_000
_BLOCK_ROWS = 2**18


@dataclass(frozen=True)
class LocalFit:
    """A fit that can be repeated with a bootstrap's weights."""

    rows: LazyRows
    stream: Stream
    bounds: Array  # (2, R)
    floor: Array  # (R,)
    start: Gaussians | None  # None where there is a lattice
    n_lattices: int

    def run(self, replicate: int = 0) -> Pieces:
        return build_pieces(*self.gaussians(replicate), space=self.stream.scaler.space)[0]

    def gaussians(self, replicate: int = 0) -> Gaussians:
        stream = replace(self.stream, replicate=replicate)
        if self.start is not None:
            return split_gaussians(self.rows, stream, self.start, self.floor)
        # Windows narrower than the rounding step would trace its cells.
        steps = [r.width if r else 0 for r in stream.roundings]
        step, parts = max(min(steps), 2.0**_FINEST_LEVEL), []
        # Each of several may follow its rows more closely, as if it had more of them.
        boldness = np.sqrt(self.n_lattices)
        stream = replace(stream, unit=stream.unit / boldness)
        for turn in range(self.n_lattices):
            stretch = 2 ** (turn / self.n_lattices)
            shift = np.random.default_rng(turn).uniform(-8, 8, len(self.floor)) * (turn > 0)
            moved = replace(stream, seed=stream.seed + turn, stretch=stretch, shift=shift)
            finest = int(np.floor(np.log2(step * stretch)))
            weights, means, covariances = refine_windows(
                self.rows, moved, self.bounds * stretch + shift, finest
            )
            shares = weights / (self.n_lattices * boldness)
            parts.append(Gaussians(shares, (means - shift) / stretch, covariances / stretch**2))
        return concatenate(parts)


def is_large(training: Training) -> bool:
    """Tell whether the rows are too many for a smooth model, or go all round a period."""
    count = min(training.observed.weights.sum(), training.sample.n_usable)
    is_wide = training.is_cut_short and training.scaler.directions is not None
    return count > SMOOTH_ROWS or is_wide or bool(training.scaler.space.periods.any())


def plan_local_fit(
    training: Training, bounded: bool, beyond_sample: bool, needed: bool = False
) -> LocalFit | None:
    """Prepare to fit every row, or the sample's if the user has ``bounded`` them.

    Unless it is known to be ``needed``, return None if a smooth model has room for all that the
    rows can show. Without a lattice a first pilot tells that, unless any rows ``beyond_sample``
    are reason enough.
    """
    sample, scaler, observed = training.sample, training.scaler, training.observed
    first, start = observed.take(slice(_FIRST_ROWS)), None
    if not (needed or is_large(training)):
        return None
    rows, unit, rng = training.source, training.weight_of_one, training.rng
    if bounded and not sample.is_whole:
        rows, unit = _held_rows(sample.points, sample.counts * sample.unit), training.unit
    elif sample.is_whole and not (is_large(training) or observed.is_histogram):
        # As in the smooth model, repeats and whole weights then come to the same.
        points, counts = distinct_rows(sample.points, sample.counts * sample.unit)
        rows, unit = _held_rows(points, counts), training.unit
        if (counts == counts.round()).all():  # each distinct row is then one observation at least
            unit = min(unit, float(counts.mean()))
    # On a lattice, windows would shrink without end around rows that lie in a plane.
    centred = first.points - np.median(first.points, axis=0)
    centred /= 1 + np.abs(centred).max(axis=1, keepdims=True)
    if len(scaler.kept) > MAX_FEATURES or np.linalg.matrix_rank(
        np.cov(centred.T), rtol=1e-14
    ) < len(scaler.kept):
        pilot = grow_mixture(first, rng, MOST_PARTS)
        is_unseen = beyond_sample and (
            len(sample.points) > SAMPLE_ROWS if bounded else not sample.is_whole
        )
        if len(pilot) < MOST_PARTS and not (is_unseen or needed or scaler.space.periods.any()):
            return None
        start = as_gaussians(first, pilot, sample.unit * sample.counts.sum() / unit)
    stream = Stream(scaler, unit, observed.roundings, observed.is_histogram, training.seed % 2**62)
    margins = [
        0 if r is None else 4 * max(r.below.max(), r.above.max()) for r in observed.roundings
    ]
    bounds = (_bounds(training) + np.outer([-1, 1], margins)).clip(-WILDEST, WILDEST)
    n_lattices = min(np.sqrt(_AVERAGED_ROWS / len(rows.points)), _MOST_LATTICES)
    n_lattices = max(int(n_lattices / (3 if len(scaler.kept) > 2 else 1)), 1)  # 3-D ones cost more
    return LocalFit(rows, stream, bounds, observed.floor, start, n_lattices)


def _held_rows(points: Array, weights: Array) -> LazyRows:
    return LazyRows(
        *(da.from_array(a, (_BLOCK_ROWS, -1)[: a.ndim], name=False) for a in (points, weights))
    )


def _bounds(training: Training) -> Array:
    """Return the working range (2, R) of all rows."""
    scaler, sample = training.scaler, training.sample
    if scaler.directions is not None:
        reach = (np.ptp(sample.bounds, axis=0) / scaler.scales) @ np.abs(scaler.directions)
        return np.outer([-1, 1], reach)
    if not scaler.geometry:
        return scaler.enter(sample.bounds)
    # Laid out flat, the corners of the input's box need not be the extremes.
    places = [training.rows.points, scaler.enter(sample.bounds)]
    if scaler.is_sphere and not sample.is_whole:
        grid = np.stack(
            np.meshgrid(*np.linspace(sample.bounds[0], sample.bounds[1], 64).T), axis=-1
        )
        places.append(scaler.enter(grid.reshape(-1, 2)))
    elif not scaler.is_sphere:
        periods, _, seams, _, _ = scaler.geometry
        ends = (
            seams + np.outer([-SEAM_BLUR, 1 + SEAM_BLUR], periods) - scaler.origin
        ) / scaler.scales
        places.append(np.where(periods > 0, ends, 0))
    return np.quantile(np.vstack(places), [0, 1], axis=0)
