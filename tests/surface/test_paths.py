from datetime import timedelta

import numpy as np
import pytest
from scipy.stats import norm

import volstream
from tests.support import repricing
from tests.support.data import data_path
from tests.support.real import real_chain
from tests.support.surfaces import RATE, SPOT, YIELD, small_fit, surface_of
from volstream.errors import InputError
from volstream.market.quotes import Terms


@pytest.fixture(scope="module")
def flat():
    return surface_of(volstream.model("bs", sigma=0.2))


@pytest.fixture(scope="module")
def bank():
    """It has earnings in four days, and dividends."""
    reference = volstream.read_reference(data_path("truth/earnings.csv"), data_path("truth/dividends.csv"))
    return volstream.fit(real_chain("earnings-full/JPM_2026-07-10.csv.gz"), reference=reference).surface


def test_flat_surface_gives_brownian_paths_and_prices_a_geometric_asian(flat):
    times = np.arange(13) / 12
    spots = volstream.simulate_paths(flat, times, 40_000, 1)
    returns = np.diff(np.log(spots))
    assert spots.shape == (40_000, 13) and (spots[:, 0] == SPOT).all()
    assert np.cov(returns.T) * 12 / 0.04 == pytest.approx(np.eye(12), abs=0.035)
    mean = np.log(SPOT) + (RATE - YIELD - 0.02) * times[1:].mean()
    deviation = 0.2 * np.sqrt(np.minimum.outer(times[1:], times[1:]).mean())
    d2 = (mean - np.log(100)) / deviation
    exact = np.exp(mean + deviation**2 / 2) * norm.cdf(d2 + deviation) - 100 * norm.cdf(d2)
    assert np.maximum(np.exp(np.log(spots[:, 1:]).mean(axis=1)) - 100, 0).mean() == pytest.approx(
        exact, rel=0.015
    )


def test_seed_repeats_and_one_path_alone_has_the_right_law():
    surface = small_fit().surface
    first, again, other = (volstream.simulate_paths(surface, ["7d", "30d"], 50, seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    lone = np.log([volstream.simulate_paths(surface, "30d", 3, seed)[0, 0] for seed in range(40)])
    assert lone.std() == pytest.approx(np.sqrt(volstream.variance_swap(surface, "30d") * 30 / 365), rel=0.35)


def test_paths_reprice_vanillas_across_a_weekend_earnings_and_an_ex_date(bank):
    ex_time, event = bank.terms.dividends[0].ex_time, bank.events[0].time
    sides = [each + timedelta(hours=hours) for each in (event, ex_time) for hours in (-1, 1)]
    times = sorted([bank.expiry("2d"), *sides, bank.expiry("1y")])
    assert np.abs(repricing.path_errors(bank, times, 60_000)).max() < 0.25


def test_quantlibs_engines_reprice_vanillas_on_the_local_process(bank):
    eve = bank.events[0].time - timedelta(hours=16)
    expiries = [eve, bank.expiries[0], bank.expiries[len(bank.expiries) // 2], bank.expiries[-3]]
    market = volstream.to_quantlib(bank, dates=[eve])
    assert np.abs(repricing.quantlib_errors(bank, market, expiries)).max() < 0.25
    day, strike = expiries[1].date(), bank.forward(expiries[1])
    engine = repricing.monte_carlo(market.local_process, (day - market.date.to_date()).days)
    price = repricing.quantlib_price(market, day, strike, False, engine)
    assert price == pytest.approx(bank.price(expiries[1], strike, "P", "european"), rel=0.01)


def test_quantlibs_forward_drops_on_the_ex_date(bank):
    market, dividend = volstream.to_quantlib(bank), bank.terms.dividends[0]
    day = market.date + (dividend.ex_time.date() - market.date.to_date()).days
    drop = bank.implied_spot * (market.dividends.discount(day - 1) - market.dividends.discount(day))
    assert drop == pytest.approx(dividend.amount, rel=0.1)


@pytest.mark.parametrize(
    ("times", "paths", "seed", "message"),
    [
        (["60d", "30d"], 10, 1, "must rise"),
        ([np.nan], 10, 1, "must rise"),
        ([], 10, 1, "from 1 to"),
        ([1], 0.5, 1, "whole number"),
        ([1], 10**10, 1, "batches"),
        ([1], 10, -1, "seed"),
    ],
)
def test_bad_request_for_paths_is_named(flat, times, paths, seed, message):
    with pytest.raises(InputError, match=message):
        volstream.simulate_paths(flat, times, paths, seed)


def test_separate_futures_have_no_one_process(flat):
    futures = surface_of(flat.shape, terms=Terms(separate_futures=True))
    with pytest.raises(InputError, match="own future"):
        volstream.simulate_paths(futures, [1], 10, 1)
    with pytest.raises(InputError, match="own future"):
        _ = volstream.to_quantlib(futures).local_process
