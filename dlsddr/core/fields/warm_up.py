"""Compile what a fit needs last, by using the smallest fields. Each line of input names a route."""

import sys

import numpy as np

from dlsddr.core.ascent.field import AscentOptions, DensityField
from dlsddr.core.ascent.mean_shift import EVERYWHERE
from dlsddr.core.fields.blurred import BlurredField
from dlsddr.core.fields.mixture import MixtureField
from dlsddr.core.fields.spline import SplineField
from dlsddr.core.gaussians.truncated import build_gaussians
from dlsddr.core.jit import F32
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.modes.basins import Peaks, Watershed
from dlsddr.core.modes.sides import sides_at
from dlsddr.core.modes.significance import likelihood_ratio_z
from dlsddr.core.modes.tree import connect
from dlsddr.core.ratios.log_density import no_kernels
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.spline.lattice import lay_out
from dlsddr.core.spline.octree import Spline

_POINTS, _ONES, _PAIR = np.eye(2), np.ones(2), np.array([[0, 1]])


def compile_shared() -> None:
    connect(_PAIR, 2)
    likelihood_ratio_z(_ONES, _ONES, _ONES)
    watershed = Watershed(Peaks(_PAIR[0], _POINTS, _ONES), _ONES, _PAIR[0], _ONES, _ONES)
    sides_at(watershed, _ONES, _PAIR, np.zeros(1))


def compile_route(route: str, ridge_dim: int) -> None:
    field: DensityField = MixtureField(
        Mixture(_ONES, _POINTS, _POINTS * _ONES[:, None, None], 8.0), no_kernels(2)
    )
    if route == "lattice":
        lattice = lay_out(_POINTS, flat_space(2))
        count = lattice.roots.prod()
        field = SplineField(
            Spline(lattice, np.zeros((count, 4), np.int8), np.zeros((count, 16), F32)), 0.0
        )
    if route == "blur":
        gaussians = build_gaussians(_ONES, _POINTS, _POINTS * _ONES[:, None, None])[0]
        field = BlurredField(gaussians, 1.0)
    field.move(_POINTS, AscentOptions(1, ridge_dim))
    if not ridge_dim:
        field.strongest(_POINTS, np.zeros(field.n_parts, np.int32), EVERYWHERE)


if __name__ == "__main__":
    compile_shared()
    for line in sys.stdin:
        compile_route(line.split()[0], int(line.split()[1]))
