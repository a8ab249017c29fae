from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volstream
from tests.support.chains import NOW, black_call, chain_of, flat, make_chain, with_quotes, without
from tests.support.measures import dense_arbitrage, ripple
from volstream.errors import FitError
from volstream.market.quotes import Quotes, Terms


def two_humps(forward, strikes, years):
    return 0.5 * sum(black_call(forward * side, strikes, years, 0.2) for side in (0.92, 1.08))


def v_shaped(forward, strikes, years):
    return black_call(forward, strikes, years, 0.2 + 0.25 * np.abs(np.log(strikes / forward)))


def changed(chain, row, bid, ask):
    bids, asks = chain.quotes.bid.copy(), chain.quotes.ask.copy()
    bids[row], asks[row] = bid, ask
    return with_quotes(chain, bid=bids, ask=asks)


def test_stale_spot_and_dividend_yield_leave_no_step_between_puts_and_calls():
    chain = make_chain(flat(), dividend_yield=0.02, half_spread=0.005)
    surface = volstream.fit(replace(chain, spot=100.5)).surface
    for expiry in surface.expiries:
        np.testing.assert_allclose(surface.implied_vol(expiry, np.linspace(97, 103, 61)), 0.2, atol=4e-4)


def test_forwards_of_100_and_110_at_flat_vol_are_no_calendar_arbitrage():
    parts = [
        make_chain(flat(), [days], spot=spot, rate=0, dividend_yield=0)
        for days, spot in ((90, 100), (97, 110))
    ]
    fit = volstream.fit(chain_of(Quotes.join([part.quotes for part in parts])))
    np.testing.assert_allclose(fit.surface.curve.forwards, [100, 110], rtol=1e-4)
    assert fit.report.share_inside == 1
    assert max(dense_arbitrage(fit.surface)) < 1e-10


def test_local_vol_is_finite_and_positive_from_a_fifth_to_five_times_the_forward():
    chain = make_chain(days=(0.001, 1, 30, 365), half_spread=0.002)
    surface, second = volstream.fit(chain).surface, timedelta(seconds=1)
    strikes = np.concatenate(
        [np.geomspace(20, 500, 300), *(chain.quotes.strike * s for s in (0.9999, 1, 1.0001))]
    )
    for expiry in (each + shift * second for each in surface.expiries for shift in (-1, 0, 1)):
        vols = surface.local_vol(expiry, strikes)
        assert ((vols > 0) & np.isfinite(vols)).all()


@pytest.mark.parametrize(("calls", "days"), [(v_shaped, (30, 91)), (two_humps, (3, 10, 30, 91))])
def test_v_and_w_shaped_smiles_fit(calls, days):
    fit = volstream.fit(make_chain(calls, days, strikes=np.arange(70, 131.0)))
    assert fit.report.share_inside == 1


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_earnings_density_has_its_two_peaks_and_no_others(noise):
    chain = make_chain(two_humps, [7], strikes=np.arange(80, 120.1, 0.5), half_spread=0.01, noise=noise)
    surface, strikes = volstream.fit(chain).surface, np.linspace(82, 120, 800)
    density = surface.density(surface.expiries[0], strikes)
    peaks = (density[1:-1] > density[:-2]) & (density[1:-1] > density[2:])
    np.testing.assert_allclose(strikes[1:-1][peaks], [92, 108], atol=1)


@pytest.mark.parametrize("minutes", [60, 10, 1])
def test_last_hour_of_an_expiry_has_a_smooth_density(minutes):
    strikes = np.arange(5900, 6101.0, 5)
    chain = make_chain(days=(minutes / 1440, 1), strikes=strikes, spot=6001.0, half_spread=0.05, noise=0.3)
    fit = volstream.fit(chain)
    assert fit.report.share_inside == 1
    assert max(ripple(fit.surface, expiry) for expiry in fit.surface.expiries) < 0.01


def test_half_day_call_and_its_expiry_retiring():
    market = {"calls": flat(), "spot": 111.205, "rate": 0, "dividend_yield": 0, "half_spread": 2e-4}
    chain = make_chain(days=(0.5, 7), strikes=np.arange(108, 115, 0.25), **market)
    fit, expiry = volstream.fit(chain), NOW + timedelta(hours=12)
    assert fit.surface.price(expiry, 111, "C") == pytest.approx(0.44074, abs=2e-4)
    for seconds, expiries in ((-60, 2), (0, 1), (1, 1)):
        fit = volstream.fit(chain_of(chain.quotes, expiry + timedelta(seconds=seconds)), prior=fit)
        assert (len(fit.surface.expiries), fit.report.arbitrage_free) == (expiries, True)


def test_quote_without_bid_is_only_an_upper_bound():
    chain = make_chain(days=[91])
    free, row = volstream.fit(chain), 20
    loose = volstream.fit(changed(chain, row, np.nan, 5.0))
    assert loose.fair_value[row] == pytest.approx(free.fair_value[row], abs=0.003)

    chain = without(chain, (chain.quotes.strike < 85) & chain.quotes.is_call)
    wing = np.flatnonzero(chain.quotes.strike < 85)
    uncapped = volstream.fit(changed(chain, wing, np.nan, np.nan)).fair_value[:4]
    capped = volstream.fit(
        changed(chain, wing, np.nan, np.append(0.6 * uncapped, np.full(len(wing) - 4, np.nan)))
    )
    assert (capped.fair_value[:4] < 0.6 * uncapped).all()


@pytest.mark.parametrize(
    ("bid", "ask", "reason"),
    [
        (np.nan, np.nan, "no_quote"),
        (3.0, 2.0, "crossed"),
        (9.0, np.nan, "no_ask"),
        (1.0, 1.1, "below_intrinsic"),
    ],
)
def test_one_bad_deep_call_is_reported_and_the_chain_fits(bid, ask, reason):
    report = volstream.fit(changed(make_chain(), 1, bid, ask)).report
    assert (report.rejections, report.share_inside) == ({reason: 1}, 1)


def test_one_wrong_quote_leaves_every_other_inside_its_spread():
    chain, row = make_chain(strikes=81), 2 * 162 + 80
    fit = volstream.fit(changed(chain, row, chain.quotes.bid[row] + 0.3, chain.quotes.ask[row] + 0.3))
    assert not ((fit.fair_value < chain.quotes.bid) | (fit.fair_value > chain.quotes.ask)).any()


def test_chain_of_zeros_says_that_there_is_nothing_to_fit():
    with pytest.raises(FitError, match="nothing to fit"):
        volstream.fit(changed(make_chain(), slice(None), np.nan, np.nan))


def test_settlement_prices_with_no_spread_are_followed_closely():
    chain = make_chain(half_spread=0.0)
    np.testing.assert_allclose(volstream.fit(chain).fair_value, chain.quotes.ask, atol=0.003)


def test_thin_early_wing_does_not_block_a_later_expiry():
    chain = make_chain(days=(30, 31), strikes=np.arange(70, 121.0), half_spread=0.004)
    early = chain.quotes.expiry == chain.quotes.expiry[0]
    chain = without(chain, early & (np.abs(chain.quotes.strike - 100) > 6))
    assert volstream.fit(chain).report.share_inside == 1


def test_thin_and_stale_expiries_are_not_trusted():
    chain = make_chain(days=(30, 60, 90))
    expiry = np.unique(chain.quotes.expiry, return_inverse=True)[1]
    chain = with_quotes(chain, quoted_at=chain.quotes.quoted_at - (expiry == 1) * 7_200_000_000)
    report = volstream.fit(without(chain, (expiry == 2) & (np.abs(chain.quotes.strike - 100) > 2))).report
    assert [each.distrust for each in report.expiries] == [None, "stale", "thin"]


def test_separate_futures_fit_where_calendar_order_fails():
    parts = [make_chain(flat(vol), [days]).quotes for vol, days in ((0.4, 30), (0.2, 60))]
    ordered = volstream.fit(chain_of(Quotes.join(parts)))
    chain = chain_of(Quotes.join(parts), terms=Terms(separate_futures=True))
    apart = volstream.fit(chain, prior=volstream.Surface.from_json(volstream.fit(chain).surface.to_json()))
    assert (apart.report.share_inside, apart.report.arbitrage_free) == (1, True)
    assert ordered.report.share_inside < 0.7
    assert "poor_fit" in [each.distrust for each in ordered.report.expiries]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, 2**32), st.booleans())
def test_nonsense_quotes_give_a_clear_error_or_a_surface_without_arbitrage(seed, american):
    generator = np.random.default_rng(seed)
    count, scale = generator.integers(1, 40), 10.0 ** generator.uniform(-6, 8)
    expiries = int(NOW.timestamp() * 1e6) + (10 ** generator.uniform(0, 15, 3)).astype(np.int64)
    strikes = np.repeat(scale * np.exp(generator.normal(0, generator.choice([0.01, 0.3, 5]), count)), 2)
    bid = scale * 10 ** generator.uniform(-9, 0.3, 2 * count) * (generator.random(2 * count) < 0.8)
    ask = bid + scale * 10 ** generator.uniform(-9, 0, 2 * count) * generator.choice([1, 1, 1, 0], 2 * count)
    quotes = Quotes.of(np.repeat(generator.choice(expiries, count), 2), strikes, [0, 1] * count, bid, ask, 0)
    chain = chain_of(quotes, spot=scale, terms=Terms(american=american))
    try:
        fit = volstream.fit(chain)
        fit = volstream.fit(with_quotes(chain, ask=1.1 * chain.quotes.ask), prior=fit)
    except FitError as error:
        assert "TEST" in str(error)
    else:
        assert fit.report.arbitrage_free
        assert np.isfinite(fit.fair_value).all()
        assert volstream.Surface.from_json(fit.surface.to_json()).expiries == fit.surface.expiries
