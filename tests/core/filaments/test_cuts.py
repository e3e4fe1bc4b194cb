"""A network that is cut at a higher significance."""

import numpy as np
import pytest

from dlsddr.core.filaments.curves import Curves
from dlsddr.core.filaments.cuts import cut_curves
from dlsddr.core.sample.geometry import flat_space

NODES = np.array([[0.0, 0], [-3, 0], [2, 0], [0, 1]])
LOOP = np.array([[9.0, 9], [9, 9.1], [9.1, 9], [9, 9]])
# Three arms of a junction, of lengths 3, 2 and 1, and a small loop apart from them.
NETWORK = Curves(
    np.vstack([*(np.linspace(NODES[0], NODES[k], 3) for k in (1, 2, 3)), LOOP]),
    np.repeat(np.arange(4), [3, 3, 3, 4]),
    np.ones(13),
    np.array([[0, 1], [0, 2], [0, 3], [-1, -1]]),
    NODES,
    np.array([9.0, 6, 4, 7]),
)


@pytest.mark.parametrize(
    ("least", "numbers", "significance", "n_nodes"),
    [
        (3, [0, 1, 2, 3], [9, 6, 4, 7], 4),
        (5, [0, 0, -1, 1], [9, 7], 2),
        (8, [0, -1, -1, -1], [9], 2),
        (10, [-1] * 4, [], 0),
    ],
)
def test_faint_curves_go_and_the_rest_join(least, numbers, significance, n_nodes):
    cut = cut_curves(NETWORK, least, flat_space(2), np.ones(2))
    assert cut.numbers.tolist() == numbers and len(cut.curves.nodes) == n_nodes
    assert cut.curves.significance.tolist() == significance
    np.testing.assert_array_equal(cut.curves.vertices, NETWORK.vertices[cut.vertices])


def test_joined_arms_run_from_tip_to_tip_and_a_loop_stays_closed():
    curves = cut_curves(NETWORK, 5, flat_space(2), np.ones(2)).curves
    line, loop = (curves.vertices[curves.owners == k] for k in (0, 1))
    assert line[:, 0].tolist() in ([-3, -1.5, 0, 1, 2], [2, 1, 0, -1.5, -3])
    np.testing.assert_array_equal(curves.nodes[curves.ends[0]], line[[0, -1]])
    assert (len(loop), curves.ends[1].tolist()) == (4, [-1, -1]) and (loop[0] == loop[-1]).all()
