import numpy as np
import pytest

import volstream
from benchmarks.bench_carry import CBOE_SHARES, TREASURY, all_inside, dividend_errors
from tests.support.chains import without
from tests.support.data import data_files, data_path
from tests.support.real import real_chain


def test_stale_spot_gives_no_wild_rate():
    fit = volstream.fit(real_chain("cboe/tsla_2023-11-10_fr.csv"))
    surface, quotes = fit.surface, fit.snapshot.chain.quotes
    assert surface.rate(surface.expiries[-1]) == pytest.approx(0.055, abs=0.007)
    assert surface.implied_spot == pytest.approx(214.7, abs=0.1)
    assert any("the options imply a spot" in note for note in fit.report.notes)
    assert 44.85 <= surface.price(surface.expiries[-1], 260, "P") <= 45.80
    assert surface.spot == fit.snapshot.chain.spot != surface.implied_spot
    assert len(quotes) == len(fit.fair_value)


def test_call_and_put_decay_alike_though_the_spot_is_from_another_hour():
    surface = volstream.fit(real_chain("spx-2023-bank-run/spx_20230310.csv")).surface
    assert surface.greeks(surface.expiries[0], 3900, ["C", "P"]).theta / 365 == pytest.approx(-17, abs=1)


def test_theta_in_the_last_minutes_is_of_the_size_of_the_time_value():
    surface = volstream.fit(real_chain("nifty-intraday/NIFTY_20251118T152056_IST.json.gz")).surface
    expiry = surface.expiries[0]
    time_value = surface.price(expiry, 25950, "C")
    assert 0 < -surface.greeks(expiry, 25950, "P").theta * surface.years(expiry) < 6 * time_value


def test_spys_dividend_is_found_with_nothing_given():
    surface = volstream.fit(real_chain("cboe/spy_2024-02-08.dat")).surface
    march = next(each for each in surface.expiries if str(each.date()) == "2024-03-15")
    assert surface.forward(march) == pytest.approx(498.87, abs=0.12)
    assert surface.implied_vol(march, surface.forward(march)) == pytest.approx(0.1087, abs=0.0005)


def test_quotes_in_the_money_are_inside():
    shares = all_inside(CBOE_SHARES)
    assert np.mean(shares) >= 0.995
    assert min(shares) >= 0.98


def test_implied_amounts_are_those_that_were_then_paid():
    assert np.median(dividend_errors(has_dates=True)) < 10


def test_rows_from_before_a_split_are_counted_and_set_no_forward():
    fit = volstream.fit(real_chain("earnings-full/NFLX_2026-07-15.csv.gz"))
    curve = fit.surface.curve
    assert curve.forwards[curve.years < 1] == pytest.approx(75.5, abs=2.5)
    assert fit.report.rejections["dead"] > 500


def test_old_market_among_the_strikes_of_one_expiry_does_not_cap_the_earlier_ones():
    fit = volstream.fit(real_chain("hard-to-borrow/LCID_2026-07-10.csv.gz"))
    early = fit.surface.expiries[1:4]
    assert min(fit.surface.implied_vol(each, fit.surface.forward(each)) for each in early) > 0.65


def test_shares_that_are_hard_to_borrow_get_a_fee_and_no_dividends():
    reference = volstream.read_reference(data_path(TREASURY))
    surfaces = [
        volstream.fit(volstream.read_chain(path), reference=reference).surface
        for path in data_files("hard-to-borrow")
    ]
    assert [each.terms.dividends for each in surfaces] == [()] * 4
    assert max(each.carry.borrows[-1] for each in surfaces) > 0.1


@pytest.mark.parametrize("calls", [True, False])
def test_forwards_from_one_right_are_near_those_of_parity_or_else_untrusted(calls):
    chain = real_chain("cboe/spx_2024-01-05.csv")
    fit = volstream.fit(without(chain, chain.quotes.is_call != calls))
    misses = np.abs(fit.surface.curve.forwards / volstream.take_snapshot(chain).curve.forwards - 1)
    is_trusted = np.array([each.trusted for each in fit.report.expiries])
    assert is_trusted.mean() > 0.6
    assert misses[is_trusted].max() < 0.005


def test_calls_with_no_spot_are_refused_with_advice_that_works():
    chain = real_chain("as-saved/yfinance_calls_only.csv")
    with pytest.raises(volstream.VolstreamError, match="--spot"):
        volstream.fit(chain)
    deepest = np.nanargmax(chain.quotes.bid)
    fit = volstream.fit(chain, spot=chain.quotes.strike[deepest] + chain.quotes.ask[deepest])
    assert fit.report.share_inside > 0.8
