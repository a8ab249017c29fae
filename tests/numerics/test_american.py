import numpy as np
import pytest

from tests.support.american import quantlib_american
from volstream.numerics.american import Carry, early_exercise_premium
from volstream.numerics.black import black_price


@pytest.mark.parametrize("seed", range(40))
def test_american_price_is_within_a_basis_point_of_spot_of_quantlibs(seed):
    generator = np.random.default_rng(seed)
    days, vol = generator.choice([3, 20, 90, 365, 900]), generator.uniform(0.08, 0.9)
    rate, years = generator.uniform(-0.01, 0.08), days / 365
    has_dividends = seed % 3 == 0 and (days < 900 or seed == 3)  # the peer is slow on those
    paid = np.arange(generator.integers(1, 90), days if has_dividends else 0, 91)
    borrow = 0.0 if has_dividends else generator.uniform(0, 0.06)
    forward = (100 - 0.8 * np.exp(-rate * paid / 365).sum()) * np.exp((rate - borrow) * years)
    carry = Carry(100.0, forward, np.exp(-rate * years), years, paid / 365, np.full(len(paid), 0.8))
    strikes = 100 * np.exp(min(vol * np.sqrt(years), 0.5) * generator.uniform(-2, 2, 6))
    calls = np.arange(6) % 2 == 0

    premiums = early_exercise_premium(carry, strikes, np.full(6, vol * np.sqrt(years)), calls)

    ours = black_price(forward, strikes, years, vol, calls, carry.discount) + premiums
    market = (days, vol, rate, borrow, [(day, 0.8) for day in paid])
    theirs = [quantlib_american(100, *contract, *market) for contract in zip(strikes, calls, strict=True)]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-4 * 100)
