import numpy as np
from numpy.testing import assert_array_equal

from dlsddr.engine import regroup
from dlsddr.engine.graph import Graph


def test_each_target_gets_its_rows_in_their_order(rng):
    targets, graph = rng.integers(-1, 21, 1000), Graph()
    parts = [
        regroup.split_rows({"row": run}, targets[run], 20) for run in np.split(np.arange(1000), 25)
    ]
    found = graph.run(regroup.exchange(graph, [graph.hold("part", p) for p in parts], 20), "test")
    for target, (rows,) in enumerate(found):
        assert_array_equal(rows["row"], np.flatnonzero(targets == target))


def test_a_round_is_bounded_but_has_a_target_for_each_thread(monkeypatch):
    monkeypatch.setattr(regroup, "CPU_COUNT", 2)
    monkeypatch.setattr(regroup, "_ROUND_VALUES", 5)
    assert list(regroup.rounds([3, 3, 3, 50, 50, 1])) == [slice(0, 3), slice(3, 5), slice(5, 6)]
