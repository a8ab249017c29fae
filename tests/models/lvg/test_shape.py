from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volstream
from tests.support.chains import NOW, make_chain
from volstream.errors import InputError
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage
from volstream.surface.shape import Shape

MONEYNESS = np.linspace(0.6, 1.6, 41)


def constant(variance, **changes):
    parameters = {
        "years": [1.0],
        "substeps": [1],
        "knots": [[-8, 8]],
        "log_variances": [[np.log(variance)] * 3],
    }
    return volstream.model("lvg", **parameters | changes)


def random_shape(seed):
    generator = np.random.default_rng(seed)
    knots = np.sort(generator.uniform(0.001, 2, (4, 2, 5)))
    return volstream.model(
        "lvg",
        years=np.cumsum(generator.uniform(1e-4, 1, 4)),
        substeps=generator.integers(1, 9, 4),
        knots=np.hstack([-knots[:, 0, ::-1], knots[:, 1]]),
        log_variances=generator.uniform(-14, 1, (4, 11)),
    )


def test_one_step_of_constant_variance_has_its_closed_form():
    root = np.sqrt(0.25 + 2 / 0.04)
    expected = np.sqrt(MONEYNESS) * np.exp(-root * np.abs(np.log(MONEYNESS))) / (2 * root)
    np.testing.assert_allclose(constant(0.04).time_value(1.0, MONEYNESS), expected, atol=5e-5)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 2**32))
def test_any_variances_give_no_arbitrage_between_the_nodes_either(seed):
    class OffGrid(type(random_shape(0))):
        audit_table = Shape.audit_table

    steps = random_shape(seed).steps
    assert find_arbitrage(OffGrid(steps), steps.years).worst < 1e-4 * TOLERANCE


@pytest.mark.parametrize("days", [3, 60, 182, 500])
def test_derivatives_agree_with_differences_of_prices(days):
    shape, years = volstream.fit(make_chain()).surface.shape, days / 365
    moneyness = np.exp(0.2 * np.sqrt(years) * np.linspace(-2, 2, 30))
    np.testing.assert_allclose(
        shape.time_slope(years, moneyness), Shape.time_slope(shape, years, moneyness), rtol=1e-5
    )
    exact, differenced = shape.strike_slopes(years, moneyness), Shape.strike_slopes(shape, years, moneyness)
    np.testing.assert_allclose(exact[0], differenced[0], atol=1e-4)
    np.testing.assert_allclose(exact[1], differenced[1], rtol=2e-3)
    dupire = Shape.local_variance(shape, years, moneyness)
    np.testing.assert_allclose(shape.local_variance(years, moneyness), dupire, rtol=0.02)


def test_monte_carlo_under_the_local_vol_gives_back_the_prices():
    surface = volstream.fit(make_chain(days=(30, 91, 182))).surface
    generator, paths = np.random.default_rng(3), 40_000
    days = np.unique(np.concatenate([182 * np.linspace(0, 1, 400) ** 1.5, [30, 91]]))
    moneyness = np.ones(paths)
    for start, length in zip(days[:-1], np.diff(days), strict=True):
        middle = NOW + timedelta(days=start + length / 2)
        grid = np.linspace(np.log(moneyness.min()) - 1e-9, np.log(moneyness.max()), 500)
        vols = np.interp(
            np.log(moneyness), grid, surface.local_vol(middle, np.exp(grid) * surface.forward(middle))
        )
        move = vols * np.sqrt(length / 365)
        moneyness *= np.exp(move * generator.standard_normal(paths) - move**2 / 2)
    expiry = surface.expiries[-1]
    for strike, right, sign in ((75, "P", -1), (90, "P", -1), (100, "P", -1), (105, "C", 1), (120, "C", 1)):
        payoffs = surface.discount(expiry) * np.maximum(
            sign * (surface.forward(expiry) * moneyness - strike), 0
        )
        assert abs(payoffs.mean() - surface.price(expiry, strike, right)) < 3 * payoffs.std() / np.sqrt(paths)


def test_far_wings_keep_within_lees_bound():
    surface = volstream.fit(make_chain()).surface
    expiry, logs = surface.expiries[-1], np.array([-6.0, -5.0, 5.0, 6.0])
    variances = surface.implied_vol(expiry, surface.forward(expiry) * np.exp(logs)) ** 2 * surface.years(
        expiry
    )
    assert 0 < variances[0] - variances[1] < 2
    assert 0 < variances[3] - variances[2] < 2


@pytest.mark.parametrize(
    "change",
    [
        {"years": [-1.0]},
        {"years": [1.0, 2.0]},
        {"substeps": [99]},
        {"knots": [[0.1, 0.2]]},
        {"knots": [[1, -1]]},
        {"knots": [["a", "b"]]},
        {"log_variances": [[0.0]]},
        {"log_variances": [[0.0, np.nan, 0.0]]},
        {"log_variances": [[0.0, 900, 0.0]]},
    ],
)
def test_impossible_parameters_are_refused(change):
    with pytest.raises(InputError, match="lvg"):
        constant(0.04, **change)
