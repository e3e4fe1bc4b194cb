"""Halve each window of a patch for as long as held-out rows ask for it.

A B-spline is exactly a sum of five of half its width on each axis, so the windows that are kept
still add up to one, and their least-squares losses add up to that of the whole model. All levels
are scored before any is chosen, as fine structure may leave no trace at the level between.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, concatenate, kernel, plain, take
from dlsddr.core.local.bins import AXIS_BITS, CELL_BITS, PATCH_SHIFT, Bins, Windows, coarsen
from dlsddr.core.local.hashing import make_table, slot_of
from dlsddr.core.local.pieces import Gaussians
from dlsddr.core.local.sums import NODE_BITS, SUB_BITS, layout_of, node_strides, window_sums

_HALVES = np.array([1, 4, 6, 4, 1]) / 8
_WINDOW_VARIANCE = 1 / 3
# The penalty: each window is lent this many effective rows of flat density.
_LENT_ROWS = 1.0
# Windows with less weight than this are not halved, and those with less than that are dropped.
_LEAST_HALVED, _LEAST_KEPT = 6.0, 0.02
# What halving must gain, in rows times squared relative error.
_PRICE = 1.0
# A repeated or heavy row lies in one fold. It may cost a window only this much.
_MOST_DISAGREEMENT = 4.0
# On a smooth density each level gains about a sixteenth of the last, so this barely pays for
# another. A crowded window is looked into anyway, as it has room for structure that it cannot see.
_PROMISING, _CROWDED = 32.0, 2048.0
# Windows that are fitted together. Each takes a kilobyte meanwhile, and a level may have a million.
_SLAB = 2**16


class Fitted(NamedTuple):
    """Windows, and the Gaussian whose log has the least-squares gradient of their weighted rows."""

    windows: Windows
    weights: Array  # (W,) before the windows' shares
    means: Array  # (W, D)
    covariances: Array  # (W, D, D)

    def gaussians(self) -> Gaussians:
        return Gaussians(self.windows.shares * self.weights, self.means, self.covariances)


class _Level(NamedTuple):
    nodes: Array  # (W,) keys
    weights: Array  # (W,)
    means: Array  # (W, D) in spacings from the centre
    covariances: Array  # (W, D, D)
    coefficients: Array  # (W, D, D + 1) theta
    surprises: Array  # (W,) the held-out loss that each saves over the level above
    halved: Array  # (H,) the windows whose halves are on the next level
    halves: Array  # (H, 5 ** D) those
    gains: Array  # (H,) the fall in held-out loss from them


class Depth(NamedTuple):
    """How far to go."""

    finest: int  # no window is narrower than this level
    is_thrifty: bool  # whether finer bins cost so much that a window must promise a gain from them


def refine_patch(
    windows: Windows, corner: Array, bins: Bins, shift: int, limits: Depth
) -> tuple[Fitted, Fitted]:
    """Return the windows that are final, and those that need finer ``bins`` to be decided."""
    finest, is_thrifty = limits
    size, top = len(corner), int(windows.levels[0])
    nodes = (windows.nodes - corner) @ node_strides(size)
    depth = AXIS_BITS[size] - CELL_BITS[size] - shift
    levels = _score_levels(nodes, bins, size, shift, min(depth, max(top - finest, 0) + 1))
    parts = _halves_shares(size)
    worth, values = [], np.zeros(0)
    for level in levels[::-1]:
        below = (values[half] * part for half, part in zip(level.halves.T, parts, strict=True))
        own = sum(below, level.gains - _PRICE)
        values = np.zeros(len(level.nodes))
        values[level.halved] = np.maximum(own, 0)
        worth.append(own > 0)
    shares, kept = windows.shares, []
    for down, (level, chosen) in enumerate(zip(levels, worth[::-1], strict=True)):
        stays = shares * level.weights > _LEAST_KEPT
        chosen &= (shares * level.weights)[level.halved] > _LEAST_HALVED / 2**size
        stays[level.halved[chosen]] = False
        places = level.nodes[stays, None] // node_strides(size) % (1 << NODE_BITS)
        here = Windows(np.full(len(places), top - down), places + (corner << down), shares[stays])
        spacing = 2.0 ** (top - down)
        means, covariances = here.nodes + level.means[stays], level.covariances[stays]
        fitted = Fitted(here, level.weights[stays], means * spacing, covariances * spacing**2)
        kept.append(fitted)
        if not chosen.any():
            break
        passed = np.outer(shares[level.halved[chosen]], parts)
        shares = np.bincount(
            level.halves[chosen].ravel(), passed.ravel(), len(levels[down + 1].nodes)
        )
    waits = fitted.weights * np.minimum(fitted.windows.shares * 2**size, 1) >= _LEAST_HALVED
    waits &= down == depth - 1 and top - down > finest
    if is_thrifty:
        waits &= (level.surprises[stays] > _PROMISING) | (fitted.weights > _CROWDED)
    return concatenate([*kept[:-1], take(fitted, ~waits)]), take(fitted, waits)


def add_shares(fitted: Fitted) -> Fitted:
    """Join the copies of a window that neighbouring patches have."""
    places = np.c_[fitted.windows.levels, fitted.windows.nodes]
    order = np.lexsort(places.T[::-1])
    is_first = np.diff(places[order], axis=0, prepend=places[order[:1]] - 1).any(axis=1)
    shares = np.bincount(np.cumsum(is_first) - 1, fitted.windows.shares[order])
    fitted = take(fitted, order[is_first])
    return fitted._replace(windows=fitted.windows._replace(shares=shares))


def _halves_offsets(size: int) -> Array:
    return plain(np.argwhere(np.ones([5] * size)) - 2, np.int64)


def _halves_shares(size: int) -> Array:
    return _HALVES[_halves_offsets(size) + 2].prod(axis=1)


def _score_levels(nodes: Array, bins: Bins, size: int, shift: int, depth: int) -> list[_Level]:
    """Fit up to ``depth`` levels from the windows ``nodes`` down, where there are rows enough."""
    keys, weights = bins.keys & ((1 << PATCH_SHIFT) - 1), bins.weights
    levels: list[_Level] = []
    for down in range(depth):
        cell_shift = AXIS_BITS[size] - CELL_BITS[size] - down
        dropped = max(shift, cell_shift - SUB_BITS)
        coarse, counts = keys.copy(), weights.copy()
        count = coarsen(coarse, counts, np.array([dropped * size]))
        places = _coordinates(coarse[:count] >> dropped * size, size)
        above = levels[-1] if levels else None
        fits, covered = _fit_level(nodes, places, counts[:count], cell_shift - dropped, above)
        if not covered.all():
            kept = covered[np.cumsum(np.diff(keys >> dropped * size, prepend=-1) > 0) - 1]
            keys, weights = keys[kept], weights[kept]
        halved = np.flatnonzero((fits[0] >= _LEAST_HALVED) & (down < depth - 1))
        finer, halves = _halve(nodes[halved], _halves_offsets(size) @ node_strides(size))
        levels.append(_Level._make([nodes, *fits, halved, halves, np.zeros(len(halved))]))
        nodes = finer
        if not len(nodes):
            break
    return levels


def _fit_level(
    nodes: Array, places: Array, counts: Array, sub_bits: int, above: _Level | None
) -> tuple[list[Array], Array]:
    """Return a level's weights to surprises, and the bins it covers. Add to the gains ``above``."""
    size, covered = places.shape[1], np.zeros(len(places), bool)
    shapes = (), (size,), (size, size), (size, size + 1), ()
    *fits, surprises = (np.zeros((len(nodes), *shape)) for shape in shapes)
    for start in range(0, len(nodes), _SLAB):
        some = slice(start, start + _SLAB)
        table = make_table(nodes[some], len(nodes[some]))
        sums, reached = window_sums(places, counts, sub_bits, nodes[some], table)
        covered |= reached
        *solved, residuals = _solve(sums, *layout_of(size)[:3], _LENT_ROWS)
        for whole, part in zip(fits, solved, strict=True):
            whole[some] = part
        if above:
            parents = above.coefficients[above.halved], above.halves, start
            halving = _halves_offsets(size), _halves_shares(size), tuple(range(size))
            above.gains[:] += _gains(*parents, *halving, *residuals, surprises[some])
        del sums, solved, residuals
    return [*fits, surprises], covered


@kernel
def _coordinates(codes: Array, size: int) -> Array:
    places = np.zeros((len(codes), size), np.int64)
    for k in range(len(codes)):
        # Sorted codes share their high bits.
        change, bit = codes[k] ^ (codes[k - 1] if k else 0), 0
        for a in range(size if k else 0):
            places[k, a] = places[k - 1, a]
        while change:
            for a in range(size):
                places[k, a] ^= (change & 1) << bit
                change >>= 1
            bit += 1
    return places


@kernel
def _halve(nodes: Array, offsets: Array) -> tuple[Array, Array]:
    """Return the windows of the next level, and which of them each of ``nodes`` is."""
    finer, count = np.empty(8 * len(nodes) + len(offsets), np.int64), 0
    table, halves = (
        make_table(finer[:0], len(finer)),
        np.empty((len(nodes), len(offsets)), np.int32),
    )
    for i in range(len(nodes)):
        if count + len(offsets) > len(finer):
            finer = np.concatenate((finer, finer))
            table = make_table(finer[:count], len(finer))
        for m in range(len(offsets)):
            key = 2 * nodes[i] + offsets[m]
            slot = slot_of(table, finer, key)
            if table[slot] < 0:
                finer[count], table[slot] = key, count
                count += 1
            halves[i, m] = table[slot]
    return finer[:count], halves


@kernel
def _solve(sums: Array, gram_at: Array, slopes_at: Array, square_at: int, lent: float) -> tuple:
    """Fit each window. Also give what `_gains` needs to score any other coefficients in it.

    The basis is centred and whitened, which makes G the identity. Errors are measured against the
    spread of the window's rows, so that one price serves every scale and direction.
    """
    count, size = len(sums), len(slopes_at)
    weights, means = np.zeros(count), np.zeros((count, size))
    covariances, factors = np.zeros((count, size, size)), np.zeros((count, size, size))
    coefficients, targets = np.zeros((count, size, size + 1)), np.zeros((count, size, size + 1))
    grams, noise = np.zeros((count, size + 1, size + 1)), np.zeros(count)
    both, apart = np.empty(sums.shape[2]), np.empty(sums.shape[2])
    white, row = np.zeros((size + 1, size + 1)), np.empty((size, size + 1))
    for j in range(count):
        for s in range(len(both)):
            both[s], apart[s] = sums[j, 0, s] + sums[j, 1, s], sums[j, 0, s] - sums[j, 1, s]
        weight = weights[j] = both[gram_at[0, 0]]
        if not weight > 1e-9:
            continue
        flat = lent * both[square_at] / weight
        total = weight + flat
        for a in range(size):
            means[j, a] = both[gram_at[0, a + 1]] / weight
            for b in range(a + 1):
                scatter = both[gram_at[a + 1, b + 1]] - weight * means[j, a] * means[j, b]
                value = (scatter + (a == b) * flat * _WINDOW_VARIANCE) / total
                covariances[j, a, b] = covariances[j, b, a] = value
                for c in range(b):
                    value -= factors[j, a, c] * factors[j, b, c]
                factors[j, a, b] = np.sqrt(value) if a == b else value / factors[j, b, b]
        # The rows of `white` are the new basis, in terms of psi.
        white[:] = 0.0
        white[0, 0] = 1 / np.sqrt(total)
        for a in range(size):
            white[a + 1, 0], white[a + 1, a + 1] = -means[j, a] * white[0, 0], white[0, 0]
            for c in range(size + 1):
                for b in range(a):
                    white[a + 1, c] -= factors[j, a, b] * white[b + 1, c]
                white[a + 1, c] /= factors[j, a, a]
        for e in range(size + 1):
            for c in range(e + 1):
                for b in range(size + 1):
                    grams[j, b, e] += both[gram_at[b, c]] * white[e, c]
                for a in range(size):
                    targets[j, a, e] += both[slopes_at[a, c]] * white[e, c]
            for c in range(e + 1):
                for a in range(size):
                    coefficients[j, a, c] -= targets[j, a, e] * white[e, c]
        for a in range(size):
            for c in range(size + 1):
                row[a, c] = apart[slopes_at[a, c]]
                for b in range(size + 1):
                    row[a, c] += coefficients[j, a, b] * apart[gram_at[b, c]]
        for e in range(size + 1):
            for b in range(size):
                error = 0.0
                for a in range(b, size):
                    for c in range(e + 1):
                        error += factors[j, a, b] * row[a, c] * white[e, c]
                noise[j] += error * error
    return weights, means, covariances, coefficients, (factors, grams, targets, noise)


@kernel
def _gains(
    coefficients: Array,
    halves: Array,
    first: int,
    offsets: Array,
    shares: Array,
    axes: tuple,
    factors: Array,
    grams: Array,
    targets: Array,
    noise: Array,
    surprises: Array,
) -> Array:
    """Return how much held-out loss each window's halves save over its own ``coefficients``.

    It is what they save on all rows, less twice what they would on the difference of the folds.
    Only the halves at hand count, from ``first`` on. ``surprises`` adds up the terms by half.
    """
    size = len(axes)  # known while compiling, so the loops unroll
    gains, there, error = np.zeros(len(halves)), np.empty((size, size + 1)), np.empty(size)
    for i in range(len(halves)):
        for m in range(len(offsets)):
            j, saved = halves[i, m] - first, 0.0
            if not 0 <= j < len(noise) or not factors[j, 0, 0]:
                continue
            for a in range(size):  # the same gradient, in the half's units
                there[a, 0] = 0.5 * coefficients[i, a, 0]
                for b in range(size):
                    there[a, b + 1] = 0.25 * coefficients[i, a, b + 1]
                    there[a, 0] += there[a, b + 1] * offsets[m, b]
            for e in range(size + 1):
                for a in range(size):
                    error[a] = targets[j, a, e]
                    for b in range(size + 1):
                        error[a] += there[a, b] * grams[j, b, e]
                for b in range(size):
                    scaled = 0.0
                    for a in range(b, size):
                        scaled += factors[j, a, b] * error[a]
                    saved += scaled * scaled
            gain = shares[m] * max(saved - 2 * noise[j], -_MOST_DISAGREEMENT)
            gains[i] += gain
            surprises[j] += gain
    return gains
