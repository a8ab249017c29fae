from dataclasses import replace

import numpy as np
import pytest

import volstream
from tests.support.chains import make_chain, with_quotes, without
from volstream.calibration.prepare import take_snapshot
from volstream.errors import FitError


def truth(curve, rate=0.03, dividend_yield=0.01):
    return 100 * np.exp((rate - dividend_yield) * curve.years), np.exp(-rate * curve.years)


@pytest.mark.parametrize("rate", [-0.01, 0.0, 0.05, 0.4])
def test_parity_gives_forwards_and_discounts_whatever_the_spot_says(rate):
    curve = take_snapshot(replace(make_chain(rate=rate), spot=93.0)).curve
    forwards, discounts = truth(curve, rate)
    np.testing.assert_allclose(curve.forwards, forwards, rtol=2e-6)
    np.testing.assert_allclose(curve.discounts, discounts, rtol=5e-5)


@pytest.mark.parametrize("seed", range(30))
def test_a_tenth_of_quotes_far_wrong_hardly_move_the_forwards(seed):
    chain, generator = make_chain(noise=0.3, seed=seed), np.random.default_rng(seed)
    shift = (generator.random(len(chain)) < 0.1) * generator.uniform(0.5, 5, len(chain))
    snapshot = take_snapshot(with_quotes(chain, bid=chain.quotes.bid + shift, ask=chain.quotes.ask + shift))
    forwards, discounts = truth(snapshot.curve)
    assert (np.abs(snapshot.curve.forwards / forwards - 1) < 4 * snapshot.forward_errors).all()
    assert snapshot.forward_errors.max() < 1e-4
    np.testing.assert_allclose(snapshot.curve.discounts, discounts, atol=4e-4)


def test_expiry_with_no_pairs_borrows_from_its_neighbours():
    chain = make_chain()
    middle = chain.quotes.expiry == np.unique(chain.quotes.expiry)[2]
    snapshot = take_snapshot(without(chain, middle & chain.quotes.is_call))
    np.testing.assert_allclose(snapshot.curve.forwards, truth(snapshot.curve)[0], rtol=1e-5)
    assert snapshot.forward_errors.argmax() == 2


def test_forward_of_the_venue_is_used_as_given():
    chain = make_chain(days=[30])
    curve = take_snapshot(with_quotes(chain, forward=np.full(len(chain), 100.2))).curve
    assert curve.forwards[0] == pytest.approx(100.2, rel=1e-12)


def test_chain_with_no_pair_forward_or_spot_says_so():
    chain = make_chain()
    with pytest.raises(FitError, match="no forward can be found"):
        take_snapshot(replace(without(chain, chain.quotes.is_call), spot=None))


def test_forward_far_beyond_the_only_expiry_with_pairs_is_untrusted():
    chain = make_chain(days=(7, 80), rate=0.05, dividend_yield=0.0)
    fit = volstream.fit(
        without(chain, chain.quotes.is_call & (chain.quotes.expiry == chain.quotes.expiry[-1]))
    )
    miss = abs(fit.surface.curve.forwards[-1] / (100 * np.exp(0.05 * 80 / 365)) - 1)
    assert miss < 2 * fit.snapshot.forward_errors[-1]
    assert [each.distrust for each in fit.report.expiries] == [None, "carry"]
