import numpy as np

from dlsddr.core.modes.lineage import (
    CHANGES,
    Overlaps,
    labels_within,
    merge_overlaps,
    trace_lineage,
)


def overlaps(*triples):
    return merge_overlaps(Overlaps(*map(np.array, zip(*triples, strict=True))))


def test_each_kind_of_event():
    # The old 0 goes on, with a few rows of 1; 1 splits; 2 and 3 merge; 4 is gone; a new 4 is born.
    new = overlaps(
        (0, 0, 90),
        (0, 1, 10),
        (1, 1, 60),
        (2, 1, 30),
        (3, 2, 20),
        (3, 3, 50),
        (4, -1, 99),
        (4, 0, 1),
    )
    old = overlaps(
        (0, 0, 90), (1, 0, 10), (1, 1, 60), (1, 2, 30), (2, 3, 20), (3, 3, 50), (4, -1, 9)
    )
    sizes = np.bincount(new.own, new.mass), np.bincount(old.own, old.mass)
    found = trace_lineage(new, old, *sizes, np.array([7, 3, 5, 1, 9]), 12)
    assert [CHANGES[k] for k in found.changes] == ["continued", "split", "split", "merged", "new"]
    assert (found.ids.tolist(), found.gone.tolist(), found.next_id) == ([7, 3, 12, 1, 13], [9], 14)
    assert found.links.tolist() == [[0, 7], [1, 3], [2, 3], [3, 5], [3, 1]]


def test_a_far_row_or_one_of_the_background_is_within_no_cluster():
    answers = {"label": np.full(4, 2), "outlier_score": np.array([0.9, 1, 0.9, 0.1])}
    assert labels_within(answers | {"membership": np.array([1, 1, 0.2, 0.2])}).tolist() == [
        2,
        -1,
        -1,
        2,
    ]
