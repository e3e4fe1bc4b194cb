"""The simulation of a cluster, on graphs whose times have a closed form."""

import pytest

from benchmarks.schedule import Machines, Node, Stage, stage_seconds, work_seconds


def stage(count, nbytes=0.0):
    nodes = {k: Node("block", (), 2.0, nbytes, k) for k in range(count)}
    return Stage("sweep", nodes | {count: Node("merge", tuple(nodes), 1.0, 0, count)}, 0.5, 0)


@pytest.mark.parametrize(("workers", "waves"), [(1, 10), (3, 4), (10, 1), (1000, 1)])
def test_tasks_run_in_waves(workers, waves):
    assert stage_seconds(stage(10), Machines(workers, 0)) == 0.5 + 2 * waves + 1
    assert work_seconds(stage(10)) == 21


def test_the_scheduler_or_the_network_can_set_the_pace():
    assert stage_seconds(stage(100), Machines(100, 0.1)) == pytest.approx(0.5 + 10.1 + 2 + 1)
    assert stage_seconds(stage(4, 100), Machines(4, 0, 10)) == 0.5 + 2 + 3 * 10 + 1
