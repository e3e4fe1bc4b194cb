import dask
import numpy as np
import pytest
from dask.callbacks import Callback

from dlsddr.engine.graph import Graph, journaled
from dlsddr.engine.passes import add_up


def add_items(*parts):
    return list(map(add_up, *parts))


def shuffled(n_parts, count, method=Graph.shuffle):
    graph = Graph()
    parts = [graph.hold("part", [[(k, item)] for item in range(count)]) for k in range(n_parts)]
    return graph, method(graph, "merge", add_items, parts, count, 4)


@pytest.mark.parametrize(("n_parts", "count"), [(1, 1), (1, 5), (9, 1), (17, 3), (5, 70), (66, 66)])
def test_a_shuffle_gives_each_item_all_its_parts_in_order(n_parts, count):
    graph, places = shuffled(n_parts, count)
    found = [item for (item,) in graph.run(places, "test")]
    assert found == [[(k, item) for k in range(n_parts)] for item in range(count)]


@pytest.mark.parametrize("n_parts", [256, 700, 2500])
def test_a_shuffles_tasks_are_in_proportion_to_its_parts(n_parts):
    graph = Graph()
    graph.shuffle("merge", add_items, [graph.hold("part", None) for _ in range(n_parts)], 256, 4)
    assert 6 * n_parts <= len(graph.tasks) < 7 * n_parts


@pytest.mark.parametrize(("n_parts", "count"), [(1, 1), (2, 8), (9, 9), (600, 2)])
def test_running_totals_give_each_item_all_its_parts_in_order(n_parts, count):
    graph, places = shuffled(n_parts, count, Graph.accumulate)
    found = [item for (item,) in graph.run(places, "test")]
    assert found == [[(k, item) for k in range(n_parts)] for item in range(count)]


def test_running_totals_hold_as_many_results_however_many_parts_come():
    def most_held(n_parts):
        graph, counts = Graph(), []
        parts = [graph.call("part", np.ones, 3) for _ in range(n_parts)]
        totals = graph.accumulate("merge", lambda *own: sum(own), parts, 3, 4)
        watch = Callback(posttask=lambda *given: counts.append(len(given[3]["cache"])))
        with watch, dask.config.set(scheduler="synchronous"):
            assert np.ravel(graph.run(totals, "test")).tolist() == [n_parts] * 3
        return max(counts)

    assert most_held(250) <= most_held(10)


def test_a_journal_may_answer_for_a_graph():
    graph = Graph()
    one = graph.call("one", abs, -1)
    with journaled(lambda stage, run: (stage, run())):
        assert graph.run([one], "test") == ("test", (1,))
    assert graph.run([one], "test") == (1,)
