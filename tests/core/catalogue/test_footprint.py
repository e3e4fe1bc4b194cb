import numpy as np
import pytest
import surveys

from dlsddr.core.catalogue import footprint as own
from dlsddr.core.catalogue.metric import Metric


def measured(metric, randoms):
    footprint = own.lay_out_footprint(metric, randoms)
    return footprint._replace(radii=own.neighbour_radii(footprint, slice(None)))


def test_weights_undo_a_fall_and_a_hole_is_outside(rng):
    def chance(X):
        return 0.1 ** X[:, 0] * (np.linalg.norm(X - 0.5, axis=1) > 0.1)

    footprint = measured(Metric(np.array([0, 1.0])), surveys.even(40_000, [1, 1], chance, rng))
    rows = surveys.even(20_000, [1, 1], chance, rng)
    weights = footprint.volumes[footprint.locate(rows)]
    assert weights.all()
    assert weights[rows[:, 0] < 0.3].sum() == pytest.approx(
        weights[rows[:, 0] > 0.7].sum(), rel=0.1
    )
    probes = np.array([[0.5, 0.45], [1.2, 0.5], [0.2, 7.5], [np.nan, 0]])
    assert (footprint.locate(probes) >= 0).tolist() == [False, False, True, False]
    assert footprint.pull_in(probes[:1])[0] == pytest.approx([0.5, 0.4], abs=0.02)
    ratio = own.rows_per_random(footprint, rows, np.ones(len(rows)), np.inf)
    assert ratio == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("size", [2, 3])
def test_the_volumes_that_rows_read_add_up_to_the_torus(size, rng):
    footprint = measured(Metric(np.ones(size)), rng.random((40_000, size)))
    volumes = footprint.volumes[footprint.locate(rng.random((40_000, size)))]
    assert volumes.sum() * footprint.scales.prod() == pytest.approx(1, rel=0.01)


def test_a_cap_is_filled_evenly(rng):
    randoms = np.c_[rng.uniform(0, 360, 9000), np.degrees(np.arcsin(rng.uniform(0.5, 1, 9000)))]
    footprint = measured(Metric(np.array([360.0, 0]), is_sphere=True), randoms)
    filling = own.plan_filling(footprint, randoms, None)
    assert filling.volume == pytest.approx(footprint.volumes.sum(), rel=0.08)
    latitudes = filling.draw(rng.random((9000, 2)))[:, 1]
    assert np.median(latitudes) == pytest.approx(np.degrees(np.arcsin(0.75)), abs=1)
