import numpy as np
import pytest

from tests.support.levy import DAY, HOUR, MODELS, example, vg_calls_by_mixture
from volstream.errors import InputError

STRIKES = np.array([0.3, 0.8, 0.97, 1.0, 1.02, 1.2, 3.0])
SUMS = ("price_by_cos", "price_by_carr_madan", "price_by_time_value_fft")


@pytest.mark.parametrize(("years", "error"), [(HOUR, 3e-6), (DAY, 1e-6), (0.5, 1e-8), (5.0, 1e-8)])
@pytest.mark.parametrize("pricer", SUMS)
def test_vg_is_a_gamma_mixture_of_black_prices(pricer, years, error):
    expected = vg_calls_by_mixture(0.12, 0.2, -0.14, years, STRIKES)
    assert getattr(example("vg"), pricer)(1, STRIKES, years, "C") == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("pricer", SUMS)
def test_every_model_has_the_same_price_by_every_route(pricer, name):
    model = example(name)
    assert getattr(model, pricer)(1, STRIKES, 0.7, "P") == pytest.approx(
        model.price(1, STRIKES, 0.7, "P"), abs=1e-8
    )


@pytest.mark.parametrize("damping", [0.25, 1.5, 4.0])
def test_damping_does_not_change_the_price(damping):
    prices = example("vg").price_by_carr_madan(1, STRIKES, 1.0, "C", damping)
    assert prices == pytest.approx(vg_calls_by_mixture(0.12, 0.2, -0.14, 1.0, STRIKES), abs=1e-7)


def test_damping_past_the_last_finite_moment_is_refused():
    with pytest.raises(InputError, match="damping must be above 0 and, for this model, below 14,"):
        example("cgmy").price_by_carr_madan(1, STRIKES, 1.0, "C", damping=20)


def test_too_few_cosines_stay_within_bounds():
    prices = example("bg").price_by_cos(1, STRIKES, DAY, "C", terms=8)
    assert ((np.maximum(1 - STRIKES, 0) <= prices) & (prices <= 1)).all()


@pytest.mark.parametrize("years", [0.02, 1.0])
@pytest.mark.parametrize("name", MODELS)
def test_monte_carlo_is_within_its_error(name, years):
    model, strikes = example(name), np.exp(np.sqrt(years) * np.array([-0.3, -0.1, 0, 0.1, 0.2]))
    estimate, exact = (
        model.price_by_monte_carlo(1, strikes, years, "C", pairs=20_000),
        model.price(1, strikes, years, "C"),
    )
    assert (np.abs(estimate.value - exact) < 3.5 * estimate.standard_error).all()
    assert estimate.standard_error[2] < 0.02 * exact[2]


def test_standard_error_is_the_scatter_between_seeds_and_mirroring_lowers_it():
    runs = np.array([example("vg").price_by_monte_carlo(1, 1.0, 1.0, "C", 500, seed) for seed in range(300)])
    assert runs[:, 0].std() == pytest.approx(runs[:, 1].mean(), rel=0.12)
    payoffs = np.maximum(np.exp(example("vg").sample(1.0, 5000, np.random.default_rng(0)) + 0.131) - 1, 0)
    assert np.corrcoef(payoffs)[0, 1] < -0.2
