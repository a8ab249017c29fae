import json

import mpmath
import numpy as np
import pytest

import volstream
from tests.support.chains import black_call
from tests.support.dupire import VARIANTS, YEARS, example, is_diffusion, worst_gap
from volstream.errors import InputError
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage

every_variant = pytest.mark.parametrize(("model", "shape"), VARIANTS)
STRIKES = np.array([0.6, 0.83, 0.95, 1.03, 1.15, 1.4])


def flat_model(model, variance, wing_slope=0.0):
    return volstream.model(model, years=[1.0], knots=[[0.0]], variances=[[variance]], wing_slope=wing_slope)


@every_variant
@pytest.mark.parametrize("slopes", ["zero", "tiny", "steep"])
def test_prices_agree_with_finite_differences(model, shape, slopes):
    gap = worst_gap(model, shape, slopes, half_points=2000, time_steps=50)
    assert gap < (1e-5 if is_diffusion(model) else 1e-6)


@pytest.mark.parametrize("model", ["lipton-sepp", "itkin-lipton"])
@pytest.mark.parametrize("years", [1e-8, 1e-4, 1.0, 30.0])
def test_constant_variance_gives_black_however_short_the_maturity(model, years):
    deviation = 0.2 * np.sqrt(years)
    strikes = np.exp(deviation * np.linspace(-4, 4, 41))
    prices = flat_model(model, 0.04).price(1.0, strikes, years, "C")
    assert prices == pytest.approx(black_call(1.0, strikes, years, 0.2), abs=2e-9 * deviation)


def test_glvg_with_linear_wings_is_the_books_kummer_function():
    level, slope = 0.04, 0.3

    def wing(distance):
        z = distance + level / slope
        return mpmath.exp(-z / 2) * z * mpmath.hyperu(1 + 2 / slope, 2, z)

    expected = [float(mpmath.sqrt(x) * wing(abs(np.log(x))) / (-2 * mpmath.diff(wing, 0))) for x in STRIKES]
    assert flat_model("glvg", level, slope).time_value(1.0, STRIKES) == pytest.approx(expected, abs=1e-7)


def test_elvg_with_constant_variance_is_an_absorbed_laplace_law():
    rate = np.sqrt(2 / 0.3)
    expected = np.sinh(rate * np.minimum(STRIKES, 1)) * np.exp(-rate * np.maximum(STRIKES, 1)) / rate
    assert flat_model("elvg", 0.3).time_value(1.0, STRIKES) == pytest.approx(expected, abs=1e-8)


@every_variant
@pytest.mark.parametrize("years", [0.1, 1.0, 2.0])
def test_slopes_agree_with_differences(model, shape, years):
    ours, step = example(model, shape, "steep"), 1e-4
    low, middle, high = (ours.price(1.0, STRIKES + shift, years, "C") for shift in (-step, 0, step))
    slope, density = ours.strike_slopes(years, STRIKES)
    assert slope == pytest.approx((high - low) / (2 * step), abs=1e-6)
    assert density == pytest.approx((high - 2 * middle + low) / step**2, rel=1e-3, abs=1e-5)
    growth = (middle - ours.price(1.0, STRIKES, years - 1e-5, "C")) / 1e-5
    assert ours.time_slope(years, STRIKES) == pytest.approx(growth, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize(("model", "shape"), VARIANTS[-2:])
def test_dupires_formula_gives_back_the_local_variance(model, shape):
    ours = example(model, shape, "steep")
    implied = 2 * ours.time_slope(0.7, STRIKES) / (STRIKES**2 * ours.strike_slopes(0.7, STRIKES)[1])
    assert implied == pytest.approx(ours.local_variance(0.7, STRIKES), rel=1e-4)


@every_variant
def test_prices_do_not_jump_at_an_expiry(model, shape):
    ours = example(model, shape, "steep")
    for shift in (-1e-13, 1e-13):
        beside = ours.time_value(YEARS[1] + shift, STRIKES)
        assert beside == pytest.approx(ours.time_value(YEARS[1], STRIKES), abs=1e-11)


@every_variant
def test_random_jagged_curves_hold_no_arbitrage(model, shape):
    generator = np.random.default_rng(1)
    for _ in range(4):
        years = np.cumsum(np.exp(generator.uniform(-7, 0.5, 4)))
        knots = [np.sort(generator.normal(0, 0.3, generator.integers(1, 9))) for _ in years]
        variances = [np.exp(generator.uniform(-5, 0.5, len(row))) for row in knots]
        ours = volstream.model(model, shape=shape, years=years, knots=knots, variances=variances)
        assert find_arbitrage(ours, years).worst <= TOLERANCE


@every_variant
@pytest.mark.filterwarnings("error")
def test_absurd_strikes_and_maturities_stay_within_bounds(model, shape):
    ours, strikes = example(model, shape, "steep"), np.array([1e-300, 1e-5, 1.0, 1e5, 1e300])
    for years in (1e-300, 8000.0):
        values = ours.time_value(years, strikes)
        assert ((values >= 0) & (values <= np.minimum(strikes, 1))).all()


@every_variant
def test_parameters_rebuild_the_same_prices(model, shape):
    ours = example(model, shape, "steep")
    again = volstream.model(model, **json.loads(json.dumps(ours.to_parameters())))
    assert np.array_equal(again.time_value(0.4, STRIKES), ours.time_value(0.4, STRIKES))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"years": [0.0]}, "years that rise"),
        ({"years": "soon"}, "years in lists of numbers"),
        ({"years": [0.5, 1.0]}, "knots as 2 lists"),
        ({"knots": 3}, "knots as 1 lists"),
        ({"knots": [[0.1, -0.1]]}, "knots that rise"),
        ({"knots": [[]]}, "at least one number"),
        ({"variances": [[0.04]]}, "one variance for each knot"),
        ({"variances": [[0.04, -0.01]]}, "variances in lists of numbers"),
        ({"variances": [[0.04, float("nan")]]}, "variances in lists of numbers"),
        ({"wing_slope": -1}, "wing_slope as a number"),
        ({"shape": ["vol"]}, "a shape among log-variance, variance, vol"),
        ({"knots": [np.linspace(-1, 1, 12_001)]}, "at most 12000 knots"),
    ],
)
def test_impossible_parameters_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        volstream.model(
            "glvg", **{"years": [1.0], "knots": [[-0.1, 0.1]], "variances": [[0.04, 0.03]], **change}
        )


def test_missing_parameter_is_named():
    with pytest.raises(InputError, match="elvg needs the parameter 'knots'"):
        volstream.model("elvg", years=[1.0])
