import numpy as np
import pytest
from scipy.stats import norm

from tests.support.activity import (
    DAY,
    LEVERAGED,
    MODEL,
    THESIS,
    grid_track,
    prices_of,
    simulate,
    simulate_switching,
    thesis_prices,
)
from volstream.filtering.estimation import fits, likelihoods, maximise
from volstream.filtering.estimation.maximise import Unknown
from volstream.filtering.estimation.moments import model_moments, stationary_vgsa
from volstream.filtering.estimation.returns import Returns
from volstream.filtering.estimation.units import Units
from volstream.models.levy.variance_gamma import VarianceGamma

VGSA = {"drift": 0.0, "sigma": MODEL.sigma, "nu": MODEL.nu, "theta": MODEL.theta, "kappa": 4.0, "lambda": 2.0}


def assert_recovers(found, truth):
    assert found.converged
    for name, value in truth.items():
        assert abs(found.values[name] - value) < 3 * found.errors[name], name


def test_vgsa_likelihood_is_the_dense_grids_and_the_particle_filters():
    path = simulate(600, seed=1)
    returns, exact = Returns(path.moves, 252.0, 1e-12), grid_track(path).log_likelihood
    assert likelihoods.vgsa(VGSA, returns).sum() == pytest.approx(exact, abs=0.15)
    assert likelihoods.vgsa_by_particles(VGSA, returns, 2000).sum() == pytest.approx(exact, abs=0.7)


def test_binned_and_two_state_likelihoods_are_vgs_when_the_states_are_equal():
    returns, vg = Returns(simulate(600, seed=2).moves, 252.0, 1e-7), VarianceGamma(0.16, 0.002, -0.15)
    exact = likelihoods.vg(VGSA | {"drift": 0.2}, returns)
    equal = {f"{name}{state}": VGSA[name] for name in ("sigma", "nu", "theta") for state in (0, 1)}
    markov = likelihoods.vg_markov(equal | {"drift": 0.2, "lambda01": 3.0, "lambda10": 9.0}, returns)
    assert markov == pytest.approx(exact, abs=1e-3)
    binned = likelihoods.binned(lambda z: vg.cumulant(z, DAY), {"drift": 0.2}, returns)
    assert binned == pytest.approx(exact, abs=0.03)


def test_vgsa_parameters_are_recovered_from_a_simulated_path():
    returns = Returns.of_prices(prices_of(simulate(2520, seed=3).moves))
    found = fits.fit_vgsa(returns, fits.fit_vg(returns).values)
    assert_recovers(found, {name: VGSA[name] for name in ("sigma", "nu", "kappa", "lambda")})
    assert found.errors["lambda"] < 0.6
    assert found.log_likelihood >= likelihoods.vgsa(VGSA, returns).sum()


def test_leverage_is_recovered_and_its_likelihood_is_the_particle_filters():
    returns = Returns.of_prices(prices_of(simulate(1500, seed=3, model=LEVERAGED).moves))
    found = fits.fit_vgsa_leverage(returns, VGSA)
    assert_recovers(found, {"rho": LEVERAGED.rho, "lambda": LEVERAGED.lambda_})
    assert found.errors["rho"] < 0.15
    by_particles = likelihoods.vgsa_by_particles(found.values, returns).sum()
    assert by_particles == pytest.approx(found.log_likelihood, abs=1.5)


def test_two_state_parameters_are_recovered_from_a_simulated_path():
    truth = {"sigma0": 0.1, "nu0": 0.002, "theta0": 0.1, "sigma1": 0.3, "nu1": 0.003, "theta1": -0.4}
    truth |= {"lambda01": 4.0, "lambda10": 8.0}
    returns = Returns.of_prices(prices_of(simulate_switching(likelihoods.two_states(truth), 2520, seed=1)[0]))
    found = fits.fit_vg_markov(returns, fits.fit_vg(returns).values)
    assert_recovers(found, truth)
    assert found.errors["sigma1"] < 0.02


def test_thesis_path_is_recovered_though_most_of_its_returns_are_zero():
    returns = Returns.of_prices(thesis_prices(seed=0), per_year=2520)
    units = Units.of(returns)
    assert np.mean(returns.values == 0) > 0.5
    assert_recovers(units.restore(fits.fit_vg(units.standard)), THESIS)


def test_restored_parameters_have_the_restored_likelihood():
    returns = Returns(0.03 * simulate(200, seed=4).moves, 98_280.0, 1e-7)
    units = Units.of(returns)
    values = VGSA | {"sigma": 0.016, "theta": -0.01, "drift": 0.01}
    found = units.restore(maximise.Maximum(values, {}, likelihoods.vgsa(values, units.standard).sum(), True))
    assert likelihoods.vgsa(found.values, returns).sum() == pytest.approx(found.log_likelihood, abs=1e-6)


def normal_fit(**more):
    sample = np.random.default_rng(0).normal(3.0, 2.0, 4000)
    unknowns = {
        "mean": Unknown(-10, 10, unit=2.0),
        "deviation": Unknown(0.1, 10),
        "idle": Unknown(0.1, 10),
    } | more
    start = dict.fromkeys(unknowns, 1.0)
    return maximise.maximise(lambda at: norm.logpdf(sample, at["mean"], at["deviation"]), unknowns, [start])


def test_standard_errors_are_the_textbooks_and_absent_where_they_mean_nothing():
    errors = normal_fit().errors
    assert errors.pop("idle") is None
    assert errors == pytest.approx({"mean": 2 / np.sqrt(4000), "deviation": 2 / np.sqrt(8000)}, rel=0.06)
    assert normal_fit(mean=Unknown(-10, 2, unit=2.0)).errors["mean"] is None


def test_search_that_runs_out_of_iterations_says_so(monkeypatch):
    monkeypatch.setattr(maximise, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(maximise, "_MOST_SEARCHES", 1)
    assert not normal_fit().converged


@pytest.mark.parametrize("years", [DAY, 0.25])
def test_stationary_vgsa_kurtosis_matches_its_closed_form(years):
    moments = model_moments(stationary_vgsa(VGSA | {"theta": 0.0}), years, radius=0.5)
    clock_variance = (
        MODEL.lambda_**2 / MODEL.kappa**3 * (MODEL.kappa * years + np.expm1(-MODEL.kappa * years))
    )
    expected = (MODEL.sigma, 0, 3 * (MODEL.nu * years + clock_variance) / years**2)
    assert (moments.vol, moments.skewness, moments.excess_kurtosis) == pytest.approx(expected, abs=1e-5)
