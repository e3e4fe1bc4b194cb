"""The bins, the windows' sums and their refinement, against plain readings of each."""

import tracemalloc
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from dlsddr.core.jit import concatenate
from dlsddr.core.local import bins, windows
from dlsddr.core.local.hashing import make_table
from dlsddr.core.local.sums import layout_of, node_strides, window_sums

SPLINE = BSpline.basis_element(np.arange(-2.0, 3.0), extrapolate=False)


def window(offsets):
    return np.nan_to_num(SPLINE(offsets)).prod(axis=-1)


def fit(points, rng, most=2**20):
    """Refine in as many passes as it takes; also count those."""
    waiting, final = bins.root_windows(points.min(axis=0), points.max(axis=0)), []
    rows = points, np.ones(len(points)), rng.integers(2, size=len(points))
    while len(waiting.levels):
        patches, members = bins.make_patches(waiting)
        counted, limits = bins.bin_points(*rows, patches, most), windows.Depth(-40, False)
        answers = [
            windows.refine_patch(
                own,
                patches.corners[p],
                bins.take_patches(counted, p, p + 1),
                counted.shifts[p],
                limits,
            )
            for p, own in enumerate(members)
        ]
        decided, undecided = map(concatenate, zip(*answers, strict=True))
        final.append(decided)
        waiting = windows.add_shares(undecided).windows
    return windows.add_shares(concatenate(final)), len(final)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_sums_are_the_papers_within_a_window(size, rng):
    places, weights = rng.integers(8, 56, (30, size)), rng.random((30, 2))
    nodes, layout = np.array([np.full(size, 4) @ node_strides(size)]), layout_of(size)
    (sums,), _ = window_sums(places, weights, 3, nodes, make_table(nodes, 1))
    # Each bin as 6 ** size rows, and derivatives by differences.
    u = (places[:, None] + (np.argwhere(np.ones([6] * size)) + 0.5) / 6) / 8 - 4

    def basis(u):
        return np.concatenate([np.ones((*u.shape[:2], 1)), u], axis=2)

    def weighted(u):
        return window(u)[..., None] * basis(u)

    gram = np.einsum("nf,nsa,nsb->fab", weights, weighted(u), basis(u)) / 6**size
    slopes = [
        (weighted(u + step) - weighted(u - step)).mean(axis=1) / 2e-5
        for step in 1e-5 * np.eye(size)
    ]
    assert_allclose(sums[:, layout.gram], gram, atol=2e-4)
    assert_allclose(sums[:, layout.slopes], np.einsum("nf,anb->fab", weights, slopes), atol=5e-4)


def test_a_window_finds_the_gradient_of_a_gaussian(rng):
    precision, mean = np.array([[2.0, 0.7], [0.7, 1.0]]), np.array([4.4, 3.7])
    points = rng.multivariate_normal(mean, np.linalg.inv(precision), 400_000).clip(1, 7)
    nodes, layout = np.array([[4, 4] @ node_strides(2)]), layout_of(2)
    places, weights = (8 * points).astype(np.int64), np.full((len(points), 2), 0.5)
    sums, _ = window_sums(places, weights, 3, nodes, make_table(nodes, 1))
    (coefficients,) = windows._solve(sums, layout.gram, layout.slopes, layout.square, 1.0)[3]
    assert_allclose(coefficients, np.c_[precision @ (mean - 4), -precision], atol=0.05)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    size=st.integers(1, 3),
    most=st.integers(1, 3000),
    cuts=st.lists(st.integers(0, 2000), max_size=4),
)
def test_bins_do_not_depend_on_the_blocks(size, most, cuts):
    rng = np.random.default_rng(0)
    rows = rng.standard_t(3, (2000, size)), rng.integers(1, 9, 2000) / 4, rng.integers(2, size=2000)
    nodes = np.unique(rng.integers(-40, 40, (300, size)), axis=0)
    patches, _ = bins.make_patches(
        bins.Windows(rng.integers(-5, -2, len(nodes)), nodes, np.ones(len(nodes)))
    )
    blocks = zip(*(np.split(part, sorted(cuts)) for part in rows), strict=True)
    parts = [bins.bin_points(*block, patches, most) for block in blocks]
    merged = reduce(lambda a, b: bins.merge_bins(size, most, b, a), parts)
    for found, expected in zip(merged, bins.bin_points(*rows, patches, most), strict=True):
        assert_array_equal(found, expected)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_windows_add_up_to_one_across_patches_and_passes(size, rng, monkeypatch):
    monkeypatch.setattr(windows, "_LEAST_KEPT", 0)
    points = rng.integers(6, size=(20_000, size)) + 0.05 * rng.normal(size=(20_000, size))
    points[:5000] = rng.uniform(-1, 6, (5000, size))
    fitted, passes = fit(points, rng, most=1)
    levels, nodes, shares = fitted.windows
    offsets = points[::400, None] / 2.0 ** levels[:, None] - nodes
    assert passes > 2
    assert_allclose(window(offsets) @ shares, 1, atol=1e-9)
    assert fit(points, rng)[0].gaussians().weights.sum() == pytest.approx(len(points), rel=0.01)


def test_detail_goes_where_the_rows_ask_for_it(rng):
    points = rng.normal(size=(100_000, 2))
    assert len(fit(points, rng)[0].weights) < 300
    points[:300] = [1, 0] + 1e-3 * points[:300]
    fitted, _ = fit(points, rng)
    narrow = fitted.windows.levels < -6
    assert narrow.any()
    assert np.linalg.norm(fitted.means[narrow] - [1, 0], axis=1).max() < 0.1


def test_slabs_bound_the_memory_and_leave_the_answer_alone(rng, monkeypatch):
    points, answers, peaks = rng.random((40_000, 3)), [], []
    fit(points[:100], rng)  # Compiling takes memory too.
    for slab in (10**9, 2000):
        monkeypatch.setattr(windows, "_SLAB", slab)
        tracemalloc.start()
        try:
            answers.append(fit(points, np.random.default_rng(0))[0].gaussians())
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    for whole, in_slabs in zip(*answers, strict=True):
        assert_allclose(in_slabs, whole)
    assert peaks[1] < 0.8 * peaks[0]
