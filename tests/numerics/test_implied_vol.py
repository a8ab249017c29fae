import lbriv
import mpmath
import numpy as np
import pytest

import volstream
from volstream.numerics.black import black_price


def exact_price(strike, deviation, sign):
    with mpmath.workdps(60):
        strike, deviation = mpmath.mpf(strike), mpmath.mpf(deviation)
        d1 = mpmath.log(100 / strike) / deviation + deviation / 2
        return float(sign * (100 * mpmath.ncdf(sign * d1) - strike * mpmath.ncdf(sign * (d1 - deviation))))


def out_of_the_money(count):
    generator = np.random.default_rng(1)
    deviations = np.exp(generator.uniform(np.log(1e-4), np.log(6), count))
    distances = generator.uniform(-36, 36, count) * generator.choice([1, 0.1, 1e-3, 0], count)
    strikes = 100 * np.exp(np.clip(deviations * distances, -15, 15))
    return strikes, deviations, np.where(strikes >= 100, 1, -1)


def test_prices_and_vols_agree_with_sixty_digits_out_to_36_deviations():
    strikes, deviations, signs = out_of_the_money(400)
    exact = np.array([exact_price(*row) for row in zip(strikes, deviations, signs.tolist(), strict=True)])
    np.testing.assert_allclose(black_price(100, strikes, 1, deviations, signs > 0), exact, rtol=1e-10)
    np.testing.assert_allclose(
        volstream.implied_vol(exact, 100, strikes, 1, signs > 0), deviations, rtol=1e-11
    )


@pytest.mark.parametrize("side", [1, -1], ids=["out of the money", "in the money"])
def test_vols_agree_with_lets_be_rational(side):
    strikes, deviations, signs = out_of_the_money(20_000)
    prices = black_price(100, strikes, 1, deviations, side * signs > 0)
    ours = volstream.implied_vol(prices, 100, strikes, 0.5, np.where(side * signs > 0, "C", "P"))
    rows = zip(prices, strikes, side * signs, strict=True)
    theirs = np.array(
        [lbriv.implied_vol(price, 100.0, strike, sign) for price, strike, sign in rows]
    ) / np.sqrt(0.5)
    has_digits = black_price(100, strikes, 1, deviations, signs > 0) > 1e-5 * prices
    assert has_digits.mean() > 0.5
    np.testing.assert_allclose(ours[has_digits], theirs[has_digits], rtol=0, atol=1e-10)
    assert np.nanmax(np.abs(ours * np.sqrt(0.5) / deviations - 1)) < 2e-6


@pytest.mark.parametrize(
    ("price", "forward", "strike", "years"),
    [
        (0.0, 100, 120, 1),
        (-1.0, 100, 120, 1),
        (20.0, 100, 80, 1),
        (19.0, 100, 80, 1),
        (20.0 + 4e-15, 100, 80, 1),
        (100.0, 100, 80, 1),
        (np.nan, 100, 80, 1),
        (np.inf, 100, 80, 1),
        (5.0, 100, 100, 0),
        (5.0, 0, 100, 1),
        (5.0, 100, -100, 1),
    ],
)
def test_price_that_identifies_no_vol_gives_nan(price, forward, strike, years):
    assert np.isnan(volstream.implied_vol(price, forward, strike, years, "C"))


def test_smallest_normal_price_still_gives_its_vol():
    strike, deviation = 100 * np.exp(15), 0.4001
    price = exact_price(strike, deviation, 1)
    assert 1e-306 < price < 1e-300
    assert volstream.implied_vol(price, 100, strike, 1, "C") == pytest.approx(deviation, rel=1e-12)


def test_half_a_day_from_expiry():
    assert black_price(111.205, 111, 0.5 / 365, 0.2, "C") == pytest.approx(0.44074, abs=5e-6)
    assert volstream.implied_vol(0.9 * 0.44074, 111.205, 111, 0.5 / 365, "C", 0.9) == pytest.approx(
        0.2, abs=1e-5
    )


def test_unknown_right_is_named():
    with pytest.raises(volstream.VolstreamError, match="'X'"):
        volstream.implied_vol([1, 2], 100, 100, 1, ["call", "x"])
