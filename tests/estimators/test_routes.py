"""Each input takes the route that the manual gives for it."""

import clouds
import numpy as np
import pytest

from dlsddr import LSDDR, LSDRF, LSLDGC
from dlsddr.estimators._routes import Route

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")

INPUTS = {
    "narrow": lambda rng: rng.normal(size=(500, 3)),
    "four columns": lambda rng: rng.normal(size=(500, 4)),
    "few rows": lambda rng: rng.normal(size=(60, 2)),
    "categories": lambda rng: np.c_[rng.integers(2, size=500), rng.normal(size=500)],
    "a plane": lambda rng: rng.normal(size=(500, 2)) @ rng.normal(size=(2, 3)),
    "tiny groups": lambda rng: rng.normal(50 * rng.random((30, 2)).repeat(7, axis=0), 0.01),
    "close curves": lambda rng: clouds.slanted_lines(rng)[0],
    "wide noise": lambda rng: rng.normal(size=(500, 200)),
    "topics": lambda rng: rng.normal(rng.normal(size=(60, 200)).repeat(20, axis=0), 0.7),
}


@pytest.mark.parametrize(
    ("estimator", "name", "route"),
    [
        (LSLDGC(), "narrow", Route.LATTICE),
        (LSDDR(order=2), "narrow", Route.LATTICE),
        (LSDRF(), "narrow", Route.BLUR),
        (LSLDGC(), "close curves", Route.BLUR),
        (LSLDGC(cluster_all=False), "close curves", Route.LATTICE),
        (LSLDGC(), "four columns", Route.KERNEL),
        (LSDRF(), "four columns", Route.KERNEL),
        (LSDRF(n_centers=20), "narrow", Route.KERNEL),
        (LSDDR(index=(4, 0, 0)), "narrow", Route.KERNEL),
        (LSDDR(), "a plane", Route.KERNEL),
        (LSLDGC(), "few rows", Route.KERNEL),
        (LSLDGC(), "categories", Route.KERNEL),
        (LSLDGC(), "tiny groups", Route.KERNEL),
        (LSLDGC(), "wide noise", Route.KERNEL),
        (LSLDGC(), "topics", Route.GRAPH),
        (LSLDGC(n_centers=20), "topics", Route.KERNEL),
        (LSLDGC(bandwidth=1), "topics", Route.BANDWIDTH),
        (LSDRF(preset="paper"), "narrow", Route.PAPER),
    ],
)
def test_the_route(estimator, name, route, rng):
    assert estimator._start_fit(INPUTS[name](rng), None, None)[1] is route
