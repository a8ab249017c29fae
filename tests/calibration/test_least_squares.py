import numpy as np
import pytest
from scipy.optimize import least_squares

from volstream.calibration.least_squares import best_of, by_differences, minimise

WIDE = np.full(2, 10.0)


def rosenbrock(point):
    return np.array([10 * (point[1] - point[0] ** 2), 1 - point[0]])


@pytest.mark.parametrize("scale", [None, np.ones(2)])
def test_curved_valley_is_followed_to_its_end(scale):
    best = minimise(by_differences(rosenbrock, WIDE), np.array([-1.2, 1.0]), -WIDE, WIDE, scale=scale)
    assert best.converged
    assert best.point == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_bounded_minimum_is_scipys(seed):
    generator = np.random.default_rng(seed)
    matrix, goal, box = generator.normal(size=(9, 6)), 2 * generator.normal(size=9), np.full(6, 0.5)

    def residuals(point):
        return matrix @ np.sinh(point) - goal

    best = minimise(by_differences(residuals, box), np.zeros(6), -box, box, tolerance=1e-10)
    assert best.loss == pytest.approx(2 * least_squares(residuals, np.zeros(6), bounds=(-box, box)).cost)
    assert (np.abs(best.point) <= box).all()


def test_running_out_of_steps_is_not_convergence():
    assert not minimise(by_differences(rosenbrock, WIDE), np.array([-1.2, 1.0]), -WIDE, WIDE, 2).converged


def test_points_where_the_model_does_not_exist_are_avoided():
    def residuals(point):
        return np.log(point / 0.01) if (point > 0).all() else np.full(2, np.nan)

    evaluate = by_differences(residuals, WIDE)
    assert minimise(evaluate, -np.ones(2), -WIDE, WIDE).loss == np.inf
    assert best_of(evaluate, [-np.ones(2), np.ones(2)], -WIDE, WIDE).point == pytest.approx([0.01, 0.01])
