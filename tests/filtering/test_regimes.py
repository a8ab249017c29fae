import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.linalg import expm

from tests.support.activity import DAY, bessel_log_density, simulate_switching
from volstream.filtering.regimes import TwoStates, filter_states, high_after, log_joint_densities
from volstream.models.levy.variance_gamma import VarianceGamma

LOW, HIGH = VarianceGamma(0.1, 0.002, 0.1), VarianceGamma(0.3, 0.004, -0.4)


@pytest.mark.parametrize("years", [1e-4, DAY, 0.1])
def test_equal_states_give_the_bessel_density_far_into_the_tails(years):
    moves = np.array([-0.5, -0.2, -0.01, -1e-4, 1e-3, 0.03, 0.3])
    found = log_joint_densities(TwoStates(HIGH, HIGH, 30.0, 70.0), moves, years, 1e-8)
    chain = np.log(expm(years * np.array([[-30.0, 30.0], [70.0, -70.0]])))
    expected = bessel_log_density(moves, years, HIGH.sigma, HIGH.nu, HIGH.theta)[:, None, None] + chain
    assert found == pytest.approx(expected, abs=1e-4)


def test_joint_densities_transform_to_the_matrix_exponential():
    places = np.linspace(-12, 12, 2001)
    moves = 1e-5 * np.sinh(places)
    densities = np.exp(log_joint_densities(TwoStates(LOW, HIGH, 60.0, 150.0), moves, DAY, 1e-5))
    for order in (0.0, 10.0, -10.0, 80j):
        exponents = [
            -np.log(1 - s.nu * order * (s.theta + s.sigma**2 * order / 2)) / s.nu for s in (LOW, HIGH)
        ]
        expected = expm(DAY * (np.diag(exponents) + np.array([[-60.0, 60.0], [150.0, -150.0]])))
        weights = np.exp(order * moves) * 1e-5 * np.cosh(places)
        assert pytest.approx(expected, abs=1e-5) == simpson(densities.T * weights, x=places).T


def test_probabilities_are_calibrated_on_a_simulated_chain():
    model = TwoStates(LOW, HIGH, 6.0, 12.0)
    moves, states = simulate_switching(model, 6000, seed=0)
    log_joint = log_joint_densities(model, moves, DAY, 1e-6)
    high, _ = filter_states(log_joint, model.long_run_high)
    assert list(map(high_after, log_joint[1:200], high)) == pytest.approx(high[1:200])
    assert np.mean((high > 0.5) == states) > 0.85
    for group in (high < 0.1, (high >= 0.1) & (high < 0.9), high >= 0.9):
        assert states[group].mean() == pytest.approx(high[group].mean(), abs=0.04)
