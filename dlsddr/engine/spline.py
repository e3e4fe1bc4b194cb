"""Graphs that fit a spline: folds that choose its penalty, and sweeps that add its levels."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Prepared
from dlsddr.core.spline.binning import Binner, Sources, share_bricks
from dlsddr.core.spline.bins import Bins, merge_bins, packed
from dlsddr.core.spline.cascade import Plan, Refined, fit_spline, refine_patch
from dlsddr.core.spline.octree import FittedSpline
from dlsddr.core.spline.patches import Patch
from dlsddr.core.spline.validation import score_folds
from dlsddr.engine.graph import Graph
from dlsddr.engine.limits import model_bytes, warn_of_limit
from dlsddr.engine.sweep import LazyRows

Prepare = Callable[[Block], Prepared]


def cross_validate_spline(plans: Sequence[Plan], rows: Prepared, n_folds: int) -> Array:
    """Return the held-out losses (plan, fold), from a task for each plan."""
    graph = Graph()
    held = graph.hold("rows", rows)
    tasks = [graph.call("score-fold", partial(score_folds, plan, n_folds), held) for plan in plans]
    return np.array(graph.run(tasks, "select"))


def fit_to_all_rows(plan: Plan, rows: LazyRows, stream: Prepare) -> FittedSpline:
    size = len(plan.lattice.roots)
    # A stored brick has its corrections, and for each half a flag, a peak and a label.
    plan = plan._replace(most_bricks=model_bytes() // (4 * 4**size + 9 * 2**size))
    fitted, is_done = fit_spline(plan, partial(_sweep, plan, rows, stream))
    if not is_done:
        warn_of_limit(f"{np.count_nonzero(fitted.spline.corrections):,} coefficients")
    return fitted


def _sweep(
    plan: Plan, rows: LazyRows, stream: Prepare, patches: Sequence[Patch]
) -> Sequence[Refined]:
    """Bin every block, add up each patch's bins, and fit the patch."""
    merge = partial(_merge, plan)
    binner, sources = share_bricks(plan.lattice, patches, plan.most_bins)
    graph, binned = rows.each_block("bin", partial(_bin_block, stream, binner), merge)
    # Bins may hardly shrink when they are added, so a task takes fewer parts if those are large.
    owned = np.array([region.weights @ region.is_own for _, region in patches])
    each = np.minimum(owned / len(binned), plan.most_bins).sum()
    radix = int(np.clip(16 * plan.most_bins / (each + 1), 4, 8))
    totals = graph.shuffle("merge-bin", merge, binned, len(patches), radix)
    answers = [
        graph.call("solve", partial(_solve, plan, patch, own), *(totals[k] for k in own.needed()))
        for patch, own in zip(patches, sources, strict=True)
    ]
    return graph.run(answers, "solve")


def _merge(plan: Plan, *parts: list[Bins]) -> list[Bins]:
    merge = partial(merge_bins, len(plan.lattice.roots), plan.most_bins)
    return list(map(packed, map(merge, *parts))) if len(parts) > 1 else parts[0]


def _solve(plan: Plan, patch: Patch, sources: Sources, *totals: list[Bins]) -> Refined:
    held = (bins for (bins,) in totals)
    return refine_patch(
        plan, patch, sources.collect(len(plan.lattice.roots), plan.most_bins, *held)
    )


def _bin_block(stream: Prepare, binner: Binner, block: Block) -> list[Bins]:
    return [packed(bins) for bins in binner(stream(block))]
