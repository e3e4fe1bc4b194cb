"""Move points up a log density, to its modes or onto its ridges."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.density import Terms
from dlsddr.core.ascent.status import CONVERGED, NOT_ON_RIDGE, OUT_OF_REACH, Status
from dlsddr.core.ascent.steps import fixed_point_step, normal_step, trust_region
from dlsddr.core.jit import LANES, Array, compiled_no_alloc, plain, plain_parts, take
from dlsddr.core.lanes import Lanes, inverse_order, load

# Set on `benchmarks.kernels`. They trade the number of steps against the precision of the end, or
# against the risk of leaving a basin. Lengths are in the local scale, which the stiffness defines.
_MODE_TOLERANCE, _RIDGE_TOLERANCE, _LONGEST_BOOSTED_STEP = 1e-4, 1e-3, 0.3
# The factors by which steps recover, and by which they shrink on a ridge if they still turn back
# after so many.
_RECOVERY, _DAMPING, _FREE_STEPS = 1.3, 0.6, 3
# Coordinate steps crawl along a slanted peak, so this close to the top all move at once.
_COORDINATE_HANDOVER = 0.3
# In log density. Its coefficients are in single precision, and each brick has its own copies.
_SPLINE_ROUNDING = 1e-5


class Reach(NamedTuple):
    """Where the model has seen data."""

    lowest_start: float  # least base height at which a point may start
    farthest_start: float  # greatest remoteness at which it may start
    farthest_end: float  # and at which a ridge is believed


EVERYWHERE = Reach(-np.inf, np.inf, np.inf)


class Ascent(NamedTuple):
    ends: Array  # (n, D)
    status: Array  # (n,)
    steps: Array  # (n,) evaluations used
    thickness: Array  # (n,) on a ridge, the standard deviation across it

    @classmethod
    def start(cls, points: Array) -> "Ascent":
        """Return the state in which nothing has moved, for a kernel to advance."""
        count = len(points)
        status = np.full(count, Status.OUT_OF_ITERATIONS, np.int8)
        return cls(plain(points.copy()), status, np.zeros(count, np.int32), np.zeros(count))


class _Rules(NamedTuple):
    on_ridge: bool
    by_coordinate: bool
    slack: float  # by which a step may seem to go down


@compiled_no_alloc
def _advance(
    lanes: Lanes,
    steps: Array,
    rows: Array,
    turn: int,
    rules: _Rules,
    reach: Reach,
    state: Array,
    out: Ascent,
    waiting: Array,
    trials: Array,
) -> int:
    """Accept or shorten the last move of the ``rows``, and choose their next one.

    Those that go on are put in ``waiting``, and where they try next in ``trials``; return how many.
    ``state`` (n, D + 3) has each one's move, and then its height, expected rise and boost.
    """
    (points, values, gradient, stiffness, _), (on_ridge, by_coordinate, slack) = lanes, rules
    ends, status, size, under_way = out.ends, out.status, out.ends.shape[1], np.uint64(0)
    tolerance = (_RIDGE_TOLERANCE if on_ridge else _MODE_TOLERANCE) ** 2
    for k in range(len(rows)):
        row, t, i = np.uint64(rows[k]), np.uint64(k // LANES), np.uint64(k % LANES)
        remaining, flattest, boost = steps[t, size, i], steps[t, size + 1, i], state[row, size + 2]
        out.steps[row] = turn + 1
        if turn == 0 and not (
            values[t, 1, i] >= reach.lowest_start
            and values[t, 2, i] <= reach.farthest_start
            and remaining < np.inf
        ):
            status[row] = OUT_OF_REACH
            continue
        if turn and not values[t, 0, i] >= state[row, size] - slack:
            # The path integral of the gradient is negative: try a shorter step.
            for a in range(size + 3):
                state[row, a] *= 1.0 if a == size else 0.5
        else:
            onward = reversal = 0.0
            for a in range(size):
                ends[row, a] = points[t, a, i]
                onward += gradient[t, a, i] * state[row, a]
                reversal += steps[t, a, i] * state[row, a]
            if remaining < tolerance:
                status[row] = CONVERGED
                if on_ridge and values[t, 2, i] > reach.farthest_end:
                    status[row] = OUT_OF_REACH
                elif on_ridge and not flattest < 0:
                    status[row] = NOT_ON_RIDGE
                elif on_ridge:
                    out.thickness[row] = 1 / np.sqrt(-flattest)
                continue
            # Lengthen the steps on a slope that hardly levels off; shorten on overshoot.
            boost = boost if turn else 1.0
            if on_ridge:
                turns_back = reversal < 0 and turn > _FREE_STEPS
                boost = _DAMPING * boost if turns_back else min(1.0, _RECOVERY * boost)
            else:
                if onward > 0.5 * state[row, size + 1]:
                    boost *= 2
                elif onward < 0 or boost < 1:
                    boost = max(0.5 * boost, min(1.0, _RECOVERY * boost))
                boost = min(boost, max(1.0, _LONGEST_BOOSTED_STEP / np.sqrt(remaining)))
            if by_coordinate and remaining > _COORDINATE_HANDOVER**2:
                boost = min(boost, 1.0)
                for a in range(size):
                    steps[t, a, i] = (a == turn % size) * gradient[t, a, i] / stiffness[t, a, a, i]
            for a in range(size):
                state[row, a] = boost * steps[t, a, i]
            state[row, size], state[row, size + 1] = values[t, 0, i], boost * remaining
            state[row, size + 2] = boost
        for a in range(size):
            trials[under_way, a] = ends[row, a] + state[row, a]
        waiting[under_way] = row
        under_way += np.uint64(1)
    return np.int64(under_way)  # type: ignore[return-value]


def ascend(
    terms: Terms,
    points: Array,
    *,
    max_iter: int,
    ridge_dim: int = 0,
    by_coordinate: bool = False,
    reach: Reach = EVERYWHERE,
) -> Ascent:
    """Move finite ``points`` (n, D) onto the ridge of ``ridge_dim`` dimensions; modes have none.

    They advance in rounds, and those still under way are packed into full lanes.
    """
    (total, size), lanes, order = points.shape, Lanes.make(*points.shape), terms.order(points)
    out, state, reach = Ascent.start(points[order]), np.zeros((total, size + 3)), plain_parts(reach)
    rules = _Rules(bool(ridge_dim), bool(by_coordinate), _SPLINE_ROUNDING if terms.tree else 1e-9)
    steps, work = (
        np.zeros((len(lanes.points), size + 2, LANES)),
        np.zeros((size + 1, size + 3, LANES)),
    )
    active, trials, room = np.arange(total), out.ends.copy(), len(steps) * LANES
    for turn in range((max_iter + 1) * (size if by_coordinate else 1)):
        kept = 0
        for start in range(0, len(active), room):
            rows = active[start : start + room]
            load(lanes.points, trials[start : start + (count := len(rows))])
            terms.evaluate(lanes, count, 2 if ridge_dim else 1)
            if terms.tree and not ridge_dim:
                trust_region(*lanes[2:], count, work)
            if ridge_dim:
                normal_step(*lanes[2:], int(ridge_dim), count, steps, work)
            else:
                fixed_point_step(*lanes[2:4], count, steps, work)
            going = active[kept:], trials[kept:]
            kept += _advance(lanes, steps, rows, turn, rules, reach, state, out, *going)
        if not len(active := active[:kept]):
            break
    return out if isinstance(order, slice) else take(out, inverse_order(order))
