"""The graph that fits a Gaussian mixture to every row, in sweeps that each split its components."""

from functools import partial

import numpy as np

from dlsddr.core.gaussians import splitting
from dlsddr.core.gaussians.truncated import Gaussians, build_gaussians
from dlsddr.core.jit import Array, concatenate, take
from dlsddr.core.sample.stream import Stream
from dlsddr.engine.limits import model_bytes, warn_of_limit
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import warn

_TASKS = 64
_PASS_VALUES = 2**25
_MOST_ROUNDS = 12


def split_gaussians(
    rows: LazyRows, stream: Stream, start: Gaussians, min_variance: Array
) -> Gaussians:
    """Refit the Gaussians to all rows, and try each on its own, until none is better split."""
    size, model, untried = len(min_variance), start, np.ones(len(start.weights), bool)
    most = model_bytes() // (8 * (2 + size * (size + 3) // 2))
    for turn in range(_MOST_ROUNDS + 1):
        gaussians, order = build_gaussians(*model)
        wanted = np.minimum(gaussians.weights, splitting.OWN_ROWS) * untried[order]
        is_last = turn == _MOST_ROUNDS or len(order) > most
        tried = (wanted > 0) & (np.cumsum(wanted) * size <= _PASS_VALUES) & (not is_last)
        rates = np.r_[tried * wanted / gaussians.weights, turn == 0]
        step = splitting.Sharing(stream, gaussians, rates, turn)
        graph, parts = rows.each_block("share", step, splitting.merge_shared)
        shared = graph.reduce("merge-share", splitting.merge_shared, parts)
        refit = graph.call(
            "refit", partial(splitting.refit_gaussians, gaussians, min_variance), shared
        )
        groups = np.array_split(np.flatnonzero(rates), np.clip(np.count_nonzero(rates), 1, _TASKS))
        split = partial(splitting.split_gaussians, min_variance, stream.seed + turn)
        (alive, model), *found = graph.run(
            [refit, *(graph.call("split", split, g, shared) for g in groups)], "refine"
        )
        parents = {owner: parts for some in found for owner, parts in some.items()}
        whole = ~np.isin(alive, list(parents))
        fresh = [np.full(len(parts.weights), again) for parts, again in parents.values()]
        untried = np.concatenate([(untried[order] & ~tried)[alive][whole], *fresh])
        model = concatenate([take(model, whole), *(parts for parts, _ in parents.values())])
        if untried.any() and len(order) > most:
            warn_of_limit(f"{len(untried):,} components")
        elif untried.any() and is_last:
            warn(
                f"The model stopped at {len(untried):,} components after {_MOST_ROUNDS} passes "
                "over the rows, though they hold more detail: fit each region by itself."
            )
        if is_last or not untried.any():
            break
    return model
