from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from tests.support.chains import NOW, black_call
from tests.support.quotes import assert_same_quotes
from tests.support.simulated import assert_only_planted_quotes_miss
from volstream.calibration.prepare import take_snapshot
from volstream.market.book import Book
from volstream_services.feed.simulator import MarketSettings, Truth, simulate


def small(**changes):
    return MarketSettings(**{"expiries": 6, "strikes": 25, **changes})


def books(moments):
    """As a reader of plain CSV has them, which knows of no pictures."""
    book = Book.empty("SIM")
    for moment in moments:
        update = moment.update
        book = book.apply(type(update)(update.underlying, update.time, update.quotes, update.spot))
        yield moment, book


def test_default_market_is_the_size_of_spx_and_implies_the_true_forwards():
    ((moment, book),) = books(simulate(steps=1))

    assert (len(book.quotes), len(book.chain().expiries), book.dropped) == (30_000, 50, {})
    assert (moment.update.underlying, moment.update.terms.simulated) == ("SIM", True)
    np.testing.assert_allclose(book.quotes.ask / 0.05, np.round(book.quotes.ask / 0.05), atol=1e-8)
    snapshot = take_snapshot(book.chain())
    np.testing.assert_allclose(snapshot.curve.forwards, moment.truth.forward(snapshot.expiries), rtol=2e-4)


def test_seed_decides_the_market():
    first, again, other = (list(simulate(small(seed=seed), 20))[-1] for seed in (1, 1, 2))

    assert_same_quotes(first.update.quotes, again.update.quotes)
    assert first.truth == again.truth != other.truth


@pytest.mark.parametrize("vol", [0.03, 0.2, 0.9])
def test_true_prices_are_free_of_arbitrage(vol):
    truth, moneyness = Truth(NOW, 5000, vol**2), np.linspace(0.2, 3, 1500)
    rows = []
    for days in np.geomspace(0.01, 2000, 40):
        expiry = NOW + timedelta(days=days)
        forward = truth.forward(expiry)
        rows.append(truth.price(expiry, forward * moneyness, "C") / (truth.discount(expiry) * forward))
        textbook = black_call(
            1, moneyness, truth.years(expiry), truth.implied_vol(expiry, forward * moneyness)
        )
        np.testing.assert_allclose(rows[-1], textbook, atol=1e-12)

    assert np.diff(rows, axis=1).max() < 1e-13
    assert np.diff(rows, 2, axis=1).min() > -1e-13
    assert np.diff(rows, axis=0).min() > -1e-13


@pytest.mark.parametrize("step_seconds", [1, 7_200])
def test_only_planted_quotes_miss_the_true_price(step_seconds):
    planted_steps = 0
    for moment, book in books(simulate(small(step_seconds=step_seconds), 130)):
        assert_only_planted_quotes_miss(moment, book.quotes)
        planted_steps += bool(moment.planted)
    assert 10 < planted_steps < 130


def test_expiries_roll_and_their_number_holds():
    listed = [book.chain().expiries for _, book in books(simulate(small(step_seconds=43_200), 400))]

    assert {len(expiries) for expiries in listed} == {6}
    assert len({expiry for expiries in listed for expiry in expiries}) > 200


def test_spot_moves_at_the_stated_vol_and_against_it():
    generator, path = np.random.default_rng(0), [Truth(NOW, 5000, 0.04)]
    for day in range(1, 8_000):
        path.append(path[-1].later(NOW + timedelta(days=day), generator))
    shocks = [np.log(after.spot / before.spot) / before.vol * 365**0.5 for before, after in pairwise(path)]
    vols = np.array([truth.vol for truth in path])

    assert np.std(shocks) == pytest.approx(1, abs=0.04)
    assert np.corrcoef(shocks, np.diff(vols))[0, 1] == pytest.approx(-0.7, abs=0.04)
    assert np.mean(vols**2) == pytest.approx(0.04, rel=0.3)
    assert vols.max() > 3 * vols.min()


def test_default_market_is_that_of_the_first_release():
    moments = list(simulate(small(step_seconds=20_000, seed=3), 40))
    quoted = [each.update.quotes for each in moments if not np.isnan(each.update.quotes.ask).any()]
    got = moments[-1].truth.spot, moments[-1].truth.variance, sum(each.ask @ each.ask_size for each in quoted)

    assert got == pytest.approx((4889.217661952696, 0.009200046052589781, 49896611.9), rel=1e-12)
