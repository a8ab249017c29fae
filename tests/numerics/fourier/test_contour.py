import numpy as np
import pytest

import volstream
from tests.support.levy import (
    DAY,
    HOUR,
    MODELS,
    PARAMETERS,
    bg_calls_by_mixture,
    calls_by_quadrature,
    example,
    vg_calls_by_mixture,
)
from volstream.errors import InputError
from volstream.numerics.black import black_time_values
from volstream.numerics.fourier.contour import Inversion
from volstream.surface.arbitrage import find_arbitrage

MATURITIES = (HOUR, DAY, 0.1, 1.0, 5.0)
STRIKES = np.array([0.6, 0.9, 0.99, 0.999, 1.0, 1.001, 1.01, 1.1, 1.5])


def invert(model, years, moneyness):
    return Inversion(model, np.array([years]), np.array([0, len(moneyness)]), moneyness)


@pytest.mark.parametrize("years", MATURITIES)
@pytest.mark.parametrize("parameters", [(0.12, 0.2, -0.14), (0.8, 1.0, 0.3), (0.03, 0.01, -1.0)])
def test_vg_is_a_gamma_mixture_of_black_prices(parameters, years):
    model = volstream.model("vg", **dict(zip(PARAMETERS["vg"], parameters, strict=True)))
    strikes = np.append(STRIKES, np.exp(-model.cumulant(np.ones(1, complex), years).real))  # the cusp itself
    expected = vg_calls_by_mixture(*parameters, years, strikes)
    assert model.price(1, strikes, years, "C") == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("years", MATURITIES)
@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("bs", "vg")])
def test_prices_match_quadrature_from_an_hour_to_five_years(name, years):
    strikes = np.array([0.8, 0.97, 0.998, 1.002, 1.03, 1.2])
    expected = calls_by_quadrature(example(name), years, strikes)
    assert example(name).price(1, strikes, years, "C") == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("years", MATURITIES)
def test_brownian_motion_keeps_its_digits_six_deviations_out(years):
    deviation = 0.2 * np.sqrt(years)
    moneyness = np.exp(deviation * np.linspace(-6, 6, 25))
    expected = black_time_values(moneyness, np.full(25, deviation))
    assert invert(example("bs"), years, moneyness).values == pytest.approx(expected, rel=1e-5, abs=0)


def test_bilateral_gamma_wings_are_right_where_the_papers_fft_goes_negative():
    parameters, strikes = {"bp": 0.0906, "cp": 0.5183, "bn": 0.3501, "cn": 0.4805}, np.arange(30.0, 131, 10)
    values = volstream.model("bg", **parameters).price(100, strikes, 0.04, strikes >= 100)
    calls = 100 * bg_calls_by_mixture(*parameters.values(), 0.04, strikes / 100)
    assert values == pytest.approx(calls - np.maximum(100 - strikes, 0), rel=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_one_day_call_at_twice_the_forward_is_within_bounds(name):
    near, far = example(name).price(100, [150, 200], DAY, "C")
    assert 0 <= far <= near < 1e-3


@pytest.mark.parametrize("name", MODELS)
def test_order_and_company_of_strikes_do_not_matter(name):
    model, order = example(name), np.random.default_rng(0).permutation(len(STRIKES))
    alone = [model.price(1, strike, 0.05, "P") for strike in STRIKES[order]]
    assert model.price(1, STRIKES[order], 0.05, "P") == pytest.approx(alone, abs=1e-11)
    assert model.price(1, [], 0.05, "P").shape == (0,)


def wild_parameters(name, generator):
    """Each parameter of the example moved by a factor of up to fifty, either way."""
    factors = np.exp(generator.uniform(-4, 4, len(PARAMETERS[name])))
    return {
        key: np.multiply(value, by).tolist()
        for (key, value), by in zip(PARAMETERS[name].items(), factors, strict=True)
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MODELS)
def test_wild_parameters_give_no_arbitrage(name):
    generator, priced = np.random.default_rng(7), 0
    while priced < 25:
        years = np.exp(generator.uniform(np.log(HOUR), np.log(3), 1))
        try:
            arbitrage = find_arbitrage(volstream.model(name, **wild_parameters(name, generator)), years)
        except InputError:
            continue
        priced += 1
        assert max(arbitrage.butterfly, arbitrage.vertical) < 1e-11
        # These two are corrected to the forward, but are not martingales.
        assert arbitrage.calendar < 1e-11 or name in ("vgsa", "vg-markov")
