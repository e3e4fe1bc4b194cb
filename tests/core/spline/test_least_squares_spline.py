"""The coefficients that answer, against a plain NumPy and SciPy solve of the paper's G and h."""

import numpy as np
import pytest
import splines
from clouds import blobs, noisy, ring
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

from dlsddr import LSDDR, LSDRF, LSLDGC
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.spline import cascade, solve
from dlsddr.core.spline.basis import grid
from dlsddr.core.spline.binning import bin_in_memory
from dlsddr.core.spline.bricks import Bricks, positions_in
from dlsddr.core.spline.patches import root_patch
from dlsddr.core.spline.sums import Binned
from dlsddr.core.spline.validation import row_losses, score_folds
from dlsddr.engine.spline import fit_to_all_rows


def papers_sums(places, nodes):
    """Return n G and n h of the gradient, for rows at the middles of their quarter cells."""
    places, unit = (np.floor(4 * places) + 0.5) / 4, np.eye(places.shape[1], dtype=int)
    slopes = [sparse.csr_array(splines.design(places, nodes, axis)) for axis in unit]
    gram = sum(psi.T @ psi for psi in slopes)
    return gram, -sum(splines.design(places, nodes, 2 * axis).sum(axis=0) for axis in unit)


def roughness_matrix(nodes, weights):
    """Return the matrix of the weighted squared differences of the discrete Laplacian."""

    def shift(step):
        found = positions_in(nodes, nodes + step)
        rows = np.flatnonzero(found < len(nodes))
        return sparse.csr_array((np.ones(len(rows)), (rows, found[rows])), (len(nodes),) * 2)

    unit, same = np.eye(nodes.shape[1], dtype=int), sparse.eye_array(len(nodes))
    laplacian, total = sum(shift(a) + shift(-a) - 2 * same for a in unit), 0
    for axis in unit:
        differences = (shift(axis) - same) @ laplacian
        on_edges = sparse.diags_array((weights + shift(axis) @ weights) / 2)
        total = total + differences.T @ on_edges @ differences
    return total


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_sums_are_the_papers(size, rng):
    points = rng.normal(size=(400, size))
    lattice = splines.plan_for(points).lattice
    (bins,) = bin_in_memory(lattice, [root_patch(lattice)], 2**20, splines.prepared(points))
    rows, nodes = Binned.of(bins, 1, size), grid(7, size) - 1
    places, theta = (points - lattice.origin) / lattice.cell(0), rng.normal(size=len(nodes))
    gram, target = papers_sums(places, nodes)
    assert_allclose(rows.target()[0], target, atol=1e-3)
    assert_allclose(rows.gram_diagonal()[0], gram.diagonal(), atol=1e-3)
    assert_allclose(rows.gram_times(theta[None].astype("f4"))[0], gram @ theta, atol=1e-3)
    assert rows.counts().sum() == pytest.approx(400) == rows.halves_counts().sum()


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "size", "n_rows"),
    [(LSDDR, 1, 3000), (LSDDR, 2, 3000), (LSLDGC, 3, 600), (LSLDGC, 2, 3000)],
)
def test_the_coefficients_that_answer_solve_the_papers_problem(
    kind, size, n_rows, rng, monkeypatch
):
    X = noisy(ring(n_rows, rng), 0.15, rng) if kind is LSDRF else blobs(n_rows, rng, 3)[0][:, :size]
    bricks_at, seen = Bricks.at.__func__, {}

    def note_corners(cls, corners, periods):
        seen["corners"] = corners
        return bricks_at(cls, corners, periods)

    def note_problem(bricks, rows, anchor, pulls, roughness):
        problems.append((seen["corners"], bricks, anchor.copy(), pulls, roughness))
        return solve.solve_level(bricks, rows, anchor, pulls, roughness)

    def fit_and_note(plan, rows, stream):
        with monkeypatch.context() as patch:
            patch.setattr(Bricks, "at", classmethod(note_corners))
            patch.setattr(cascade, "solve_level", note_problem)
            return fit_to_all_rows(plan, rows, stream)

    problems = []
    monkeypatch.setattr("dlsddr.estimators._lattice.fit_to_all_rows", fit_and_note)
    model = kind(random_state=0).fit(X)
    if kind is LSDDR:
        scaler, spline = model._state["scaler"], model._state["ratios"].field.spline
    else:
        scaler, spline = model._state["model"].scaler, model._state["model"].field.spline

    # The last level that was solved gives the answer wherever its bricks lie.
    corners, bricks, anchor, pulls, roughness = problems[-1]
    level = len(list(spline.levels())) - 1
    cell = spline.lattice.cell(level)
    places = (scaler.enter(X) - spline.lattice.origin) / cell
    reached, numbers = corners[bricks.ahead[:, 0]], bricks.gather(np.arange(bricks.length))
    nodes, first = np.unique(
        (4 * reached[:, None] + grid(7, size) - 1).reshape(-1, size), return_index=True, axis=0
    )
    start, at = anchor.ravel()[first].astype(float), numbers.ravel()[first].astype(int)
    free = np.flatnonzero(roughness[at] > 0)
    gram, target = papers_sums(places, nodes)
    penalised = gram + roughness_matrix(nodes, roughness[at].astype(float))
    system = (penalised + sparse.diags_array(pulls[at].astype(float))).tocsr()[free][:, free]
    theta = start.copy()
    theta[free] += spsolve(system.tocsc(), (target - penalised @ start)[free])

    inside = positions_in(reached, np.floor(places / 4).astype(int)) < len(reached)
    psi = np.stack([splines.design(places[inside], nodes, a) for a in np.eye(size, dtype=int)], 1)
    expected, anchored = (psi @ c / cell / scaler.scales for c in (theta, start))
    if kind is LSDDR:
        found = model.predict(X[inside])
    else:
        steps = 1e-3 * np.eye(size)
        slopes = [
            model.score_samples(X[inside] + s) - model.score_samples(X[inside] - s) for s in steps
        ]
        found = np.transpose(slopes) / 2e-3
    error = np.linalg.norm(found - expected)
    assert inside.mean() > 0.05
    assert error < 0.01 * np.linalg.norm(expected)
    assert error < 0.15 * np.linalg.norm(anchored - expected)  # so the anchor alone would not pass


def test_the_held_out_loss_is_the_squared_error_less_a_constant(rng):
    spline, held = splines.fit(rng.normal(size=(300, 2))).spline, rng.normal(size=(20_000, 2))
    gradient = np.transpose([splines.derivative(spline, held, a) for a in np.eye(2, dtype=int)])
    expected = ((gradient + held) ** 2).sum(axis=1).mean() - 2
    assert row_losses(spline, held).mean() == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize("periods", [[0], [0, 0], [0, 0, 0], [6, 6], [6, 0], [18, 6]])
def test_folds_that_are_fitted_side_by_side_score_as_each_does_alone(periods, rng):
    periods = np.array(periods, float)
    space = flat_space(len(periods))._replace(periods=periods, lows=0 * periods)
    gaps, leaks = [], []
    for _ in range(8):
        points = rng.normal(size=(1000, len(periods))) + 3 * rng.integers(2, size=(1000, 1))
        points = np.where(periods > 0, points % np.maximum(periods, 1), points)
        plan = splines.plan_for(points, space)
        rows = splines.prepared(points, rng.uniform(0.5, 1, 1000))
        seen = row_losses(cascade.fit_in_memory(plan, rows).spline, points)
        for fold, found in enumerate(score_folds(plan, 4, rows)):
            held = rows.take(is_held := rows.folds(4) == fold)
            spline = cascade.fit_in_memory(plan, rows.take(~is_held)).spline
            alone = np.average(row_losses(spline, held.points), weights=held.weights)
            gaps.append(found - alone)
            leaks.append(np.average(seen[is_held], weights=held.weights) - alone)
    # A B-spline on its threshold may be used in one fit and not in the other, so a few differ.
    assert np.median(np.abs(gaps)) < np.median(np.abs(leaks)) / 2
