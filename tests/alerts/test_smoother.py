import numpy as np
import pytest

from volstream.alerts.smoother import leave_one_out


def noisy_smile(seed, count=20):
    generator = np.random.default_rng(seed)
    x, noise = np.sort(generator.uniform(-3, 3, count)), generator.uniform(0.002, 0.01, count)
    truth = 0.1 * np.sqrt(1 + x**2) - 0.05 * x
    return x, truth, truth + noise * generator.standard_normal(count), noise**-2


def dense_solution(x, y, weights, stiffness):
    differences = np.eye(len(x))
    for order in (1, 2, 3):
        differences = np.diff(differences, axis=0) / (x[order:] - x[:-order])[:, None]
    inverse = np.linalg.inv(np.diag(weights) + stiffness * (differences.T * (x[3:] - x[:-3])) @ differences)
    return inverse @ (weights * y), np.diag(inverse)


def test_matches_dense_solves_with_each_point_really_left_out():
    x, _, y, weights = noisy_smile(0)
    table = leave_one_out(x, y, weights)
    stiffness = min(
        10.0 ** np.arange(8), key=lambda s: abs(dense_solution(x, y, weights, s)[0] - table[2]).max()
    )
    assert table[2:] == pytest.approx(np.array(dense_solution(x, y, weights, stiffness)), rel=1e-5)
    for point in range(len(x)):
        curve, variance = dense_solution(x, y, weights * (np.arange(len(x)) != point), stiffness)
        assert table[:2, point] == pytest.approx([curve[point], variance[point]], rel=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_two_wrong_points_do_not_bend_the_curve(seed):
    x, truth, y, weights = noisy_smile(seed, 30)
    y[[8, 20]] += [0.2, -0.1]
    assert abs(leave_one_out(x, y, weights)[0] - truth)[3:-3].max() < 0.015
