import numpy as np
import pytest

from dlsddr.core.ascent import mean_shift
from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.status import Status, describe_flagged
from dlsddr.core.fields.mixture import MixtureField
from dlsddr.core.mixture.student import build_mixture
from dlsddr.core.ratios.log_density import no_kernels


@pytest.mark.parametrize(("late", "is_advised"), [(3, False), (500, True)])
def test_only_many_late_points_are_a_reason_for_more_steps(late, is_advised):
    text = describe_flagged([100_000, late])
    assert f"{late} ran out of iterations" in text and ("max_iter" in text) == is_advised


def test_a_point_that_gets_no_higher_has_not_run_out_of_steps(monkeypatch):
    mixture = build_mixture(np.ones(1), np.zeros((1, 2)), np.diag([9.0, 1])[None], 1e4)
    field, step = MixtureField(mixture, no_kernels(2)), mean_shift.normal_step

    def never_arriving(*arguments):
        step(*arguments)
        arguments[-2][:, 2] = 1.0

    monkeypatch.setattr(mean_shift, "normal_step", never_arriving)
    found = [field.move(np.ones((1, 2)), Motion(most, 1)) for most in (20, 200, 5000)]
    assert [a.status[0] for a in found] == [Status.OUT_OF_ITERATIONS, *[Status.NOT_ON_RIDGE] * 2]
    assert found[2].steps[0] == 201
