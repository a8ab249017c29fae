import numpy as np
import pytest

from volstream.filtering.estimation.waiting import fit_waits, waiting_tests


def test_waits_without_memory_are_rejected_about_one_time_in_twenty():
    generator = np.random.default_rng(0)
    p_values = np.array([fit_waits(generator.geometric(0.05, 400))[0].p_value for _ in range(40)])
    assert np.mean(p_values < 0.05) <= 0.125
    assert 0.35 < p_values.mean() < 0.7


def test_mixed_waits_reject_one_exponential_and_recover_two():
    generator = np.random.default_rng(1)
    waits = np.ceil(generator.exponential(np.where(generator.random(3000) < 0.7, 4.0, 60.0))).astype(int)
    one, two = fit_waits(waits)
    assert one.p_value < 1e-10 < 0.01 < two.p_value
    assert [*two.mean_waits, *two.weights] == pytest.approx([4, 60, 0.7, 0.3], rel=0.12)


def test_series_with_few_large_moves_has_no_test():
    assert waiting_tests(np.random.default_rng(2).normal(0, 0.01, 150)) == []
