import numpy as np
import pytest

from physgl_torch.study.scores import madr, madr_improvement, unbalance_level

TRUE = np.array([1 + 2j, 3 - 4j])


def test_madr_sums_r_and_x_apart():
    assert madr(np.array([1.5 + 1.5j, 3 - 5j]), TRUE) == pytest.approx(100 * (0.5 + 0.5 + 1) / 10)


def test_madr_improvement_scores_each_run_of_a_batch():
    finals = np.array([TRUE, 1.1 * TRUE, 0.6 * TRUE, 1.6 * TRUE])
    assert madr_improvement(1.4 * TRUE, finals, TRUE) == pytest.approx([100, 75, 0, -50])


def test_records_that_were_right_have_no_improvement():
    assert np.isnan(madr_improvement(TRUE, 1.1 * TRUE, TRUE))


def test_unbalance_averages_the_spread_of_current_magnitudes_over_time():
    amps = np.array([[110, 100j, -90], [5, 5j, -5]])
    assert unbalance_level(amps) == pytest.approx((20 / 300 + 0) / 2)
