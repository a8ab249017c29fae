import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

import volstream
from tests.support.american import quantlib_american
from tests.support.chains import NOW, flat, make_chain
from tests.support.surfaces import RATE, surface_of
from volstream.errors import InputError
from volstream.market.quotes import Terms

STRIKES = np.array([85.0, 97.0, 100.0, 104.0, 118.0])
EXPIRY = NOW + timedelta(days=120)


@pytest.fixture(scope="module")
def surface():
    return volstream.fit(make_chain()).surface


def test_json_gives_back_the_same_prices_to_the_last_bit(surface):
    for text in (
        surface.to_json(),
        b"\xef\xbb\xbf" + surface.to_json().encode(),
        surface.to_json().encode("utf-16"),
    ):
        read = volstream.Surface.from_json(text)
        for expiry in (EXPIRY, *surface.expiries):
            np.testing.assert_array_equal(
                read.price(expiry, STRIKES, "C"), surface.price(expiry, STRIKES, "C")
            )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version"),
        ({"model": "heston"}, "unknown model"),
        ({"forwards": [100.0]}, "one forward"),
        ({"discounts": [-1.0] * 5}, "discounts.0"),
        ({"time": "2030-01-01T00:00:00Z"}, "after its time"),
        ({"parameters": {}}, "needs the parameter"),
        ({"separate_futures": True}, "need parts"),
        ({"separate_futures": True, "parameters": {"years": [1.0], "parts": [None]}}, "need parts"),
        ({"separate_futures": True, "parameters": {"years": 1.0, "parts": [{}]}}, "rising years"),
    ],
)
def test_damaged_surface_is_refused_with_its_cause(surface, change, message):
    with pytest.raises(InputError, match=message):
        volstream.Surface.from_json(json.dumps(json.loads(surface.to_json()) | change))


def test_a_path_is_not_taken_for_json():
    with pytest.raises(InputError, match="not JSON"):
        volstream.Surface.from_json(Path("surface.json"))


@pytest.mark.parametrize(
    ("expiry", "strike", "message"),
    [
        (NOW, 100, "not after"),
        (datetime(2027, 1, 1), 100, "time zone"),
        (EXPIRY, [100, -1], "above zero, not -1"),
    ],
)
def test_impossible_contract_is_refused(surface, expiry, strike, message):
    with pytest.raises(InputError, match=message):
        surface.price(expiry, strike, "C")


def test_results_take_the_shape_of_the_strikes(surface):
    for strikes in (100, [], STRIKES[::2], np.full((2, 3), 100.0)):
        results = [
            measure(EXPIRY, strikes) for measure in (surface.implied_vol, surface.density, surface.local_vol)
        ]
        results += [surface.price(EXPIRY, strikes, "P"), surface.greeks(EXPIRY, strikes, "P")["delta"]]
        assert {np.shape(each) for each in results} == {np.shape(strikes)}


def test_density_has_mass_one_and_gives_back_the_forward_and_the_prices(surface):
    grid = np.geomspace(0.1, 2000, 200_000)
    density = surface.density(EXPIRY, grid)
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-7)
    assert np.trapezoid(density * grid, grid) == pytest.approx(surface.forward(EXPIRY), rel=1e-7)
    calls = [
        surface.discount(EXPIRY) * np.trapezoid(density * np.maximum(grid - k, 0), grid) for k in STRIKES
    ]
    np.testing.assert_allclose(surface.price(EXPIRY, STRIKES, "C"), calls, atol=1e-6)


@pytest.mark.parametrize("right", ["C", "P"])
def test_greeks_agree_with_quantlib_at_the_implied_vol(surface, right):
    greeks, years = surface.greeks(EXPIRY, STRIKES, right), surface.years(EXPIRY)
    for index, (strike, vol) in enumerate(zip(STRIKES, surface.implied_vol(EXPIRY, STRIKES), strict=True)):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if right == "C" else ql.Option.Put, strike)
        peer = ql.BlackCalculator(
            payoff, surface.forward(EXPIRY), vol * np.sqrt(years), surface.discount(EXPIRY)
        )
        expected = [
            peer.delta(surface.implied_spot),
            peer.gamma(surface.implied_spot),
            peer.vega(years),
            peer.theta(surface.implied_spot, years),
            peer.rho(years),
        ]
        ours = [greeks[name][index] for name in ("delta", "gamma", "vega", "theta", "rho")]
        np.testing.assert_allclose(ours, expected, rtol=1e-8)


@pytest.mark.parametrize(("strike", "right"), [(135, "P"), (110, "C"), (60, "C")])
def test_american_option_on_a_future_is_exercised_into_its_own_expirys_future(strike, right):
    terms = Terms(american=True, separate_futures=True)
    surface = surface_of(volstream.model("bs", sigma=0.3), (30, 273), terms=terms)
    surface.curve.forwards[:] = 100, 125
    contract = (surface.expiries[1], strike, right)

    def peer(future=125.0, rate=RATE):
        return quantlib_american(future, strike, right == "C", 273, 0.3, rate, dividend_yield=rate)

    greeks = surface.greeks(*contract)
    assert surface.price(*contract) == pytest.approx(peer(), abs=0.0125)
    assert greeks.delta == pytest.approx((peer(126) - peer(124)) / 2, abs=0.003)
    assert greeks.rho == pytest.approx((peer(rate=RATE + 0.005) - peer(rate=RATE - 0.005)) / 0.01, abs=0.3)


def test_smile_delta_moves_the_smile_with_the_forward(surface):
    def puts(scale):
        return scale * surface.price(EXPIRY, STRIKES / scale, "P")

    expected = (puts(1 + 1e-6) - puts(1 - 1e-6)) / 2e-4
    np.testing.assert_allclose(surface.greeks(EXPIRY, STRIKES, "P").smile_delta, expected, atol=1e-7)


def test_flat_vol_stays_flat_before_between_and_after_the_expiries():
    surface = volstream.fit(make_chain(flat(), half_spread=0.002)).surface
    for days in (1, 7, 15, 120, 365, 700):
        expiry = NOW + timedelta(days=days)
        strikes = surface.forward(expiry) * np.exp(0.2 * np.sqrt(days / 365) * np.linspace(-1.5, 1.5, 13))
        np.testing.assert_allclose(surface.implied_vol(expiry, strikes), 0.2, atol=0.01)
        np.testing.assert_allclose(surface.local_vol(expiry, strikes), 0.2, atol=0.02)
