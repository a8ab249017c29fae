import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import gamma, ncx2, norm

from tests.support.activity import DAY, MODEL, bessel_log_density, exact_step
from volstream.filtering.activity import root_transition
from volstream.filtering.density import log_densities, log_density


def test_density_is_the_bessel_formula_from_a_second_to_a_month():
    generator = np.random.default_rng(0)
    for _ in range(500):
        sigma, nu, clock = 10 ** generator.uniform([-1.3, -3, -7.5], [0.2, 0, -1.3])
        theta, move = generator.uniform(-1, 1), generator.choice([-1, 1]) * 10 ** generator.uniform(-4, -0.7)
        expected = bessel_log_density(move, clock, sigma, nu, theta)
        assert log_density(move, clock, sigma, nu, theta, 1e-10) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("move", [0.0, 5e-5, 4e-4])
@pytest.mark.parametrize("shape", [1e-3, 0.3, 3.0])
def test_return_within_a_few_ticks_matches_quadrature(move, shape):
    def given(probability):
        time = gamma.ppf(probability, shape, scale=0.01)
        return norm.pdf(move, -0.1 * time, np.sqrt(0.04 * time + 1e-8))

    expected, _ = quad(given, 0, 1, points=[1e-9, 1e-6, 1e-3, 0.1, 0.97, 0.99, 0.999], epsrel=1e-6, limit=200)
    assert np.exp(log_density(move, 0.01 * shape, 0.2, 0.01, -0.1, 1e-4)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("clock", [1e-8, 1e-4, 0.01, 1.0])
def test_density_has_unit_mass_however_sharp_its_peak(clock):
    places = np.linspace(-14, 14, 4001)
    density = np.exp(log_densities(1e-5 * np.sinh(places), np.array([clock]), 0.2, 0.2, -0.1, 1e-5)[:, 0])
    assert np.trapezoid(density * 1e-5 * np.cosh(places), places) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("years", [1e-8, DAY, 3 * DAY, 2.0])
@pytest.mark.parametrize("activity", [1e-4, 1.0, 9.0])
def test_transition_has_the_mean_and_variance_of_the_square_root_process(years, activity):
    centre, variance = root_transition(activity, -np.expm1(-MODEL.kappa * years), MODEL)
    freedom, noncentrality, scale = exact_step(MODEL, activity, years)
    moments = (centre**2 + variance, 4 * centre**2 * variance + 2 * variance**2)
    assert moments == pytest.approx(ncx2.stats(freedom, noncentrality, scale=scale), rel=1e-9, abs=0)
