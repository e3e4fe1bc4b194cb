import pytest

from dlsddr.core.ascent.status import describe_flagged


@pytest.mark.parametrize(("late", "is_advised"), [(3, False), (500, True)])
def test_only_many_late_points_are_a_reason_for_more_steps(late, is_advised):
    text = describe_flagged([100_000, late])
    assert f"{late} ran out of iterations" in text and ("max_iter" in text) == is_advised
