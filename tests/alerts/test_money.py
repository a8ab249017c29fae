"""Lots, sizes, profits, fees and filters."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import volstream
from tests.support.chains import NOW, flat, make_chain, with_quotes
from tests.support.mispricings import moved, row_of, rows_of, sure_profit
from tests.support.real import deribit_crash, nifty_day
from volstream.alerts.settings import AlertSettings
from volstream.errors import InputError
from volstream.market.clock import years_between
from volstream.market.quotes import Terms

STRIKES = np.array([80, 84, 88, 90, 92, 93, 96, 98, 100, 102, 105, 107, 110, 115, 120.0])
CHAIN = replace(make_chain(flat(), (30, 91, 182), STRIKES), terms=Terms(market="us-index"))
ROW = row_of(CHAIN, 91, 96, "P")
WRONG = moved(CHAIN, ROW, 0.5)
FIT = volstream.fit(WRONG)


def alerts_of(chain, **settings):
    return volstream.find_mispricings(
        chain, FIT if chain is WRONG else volstream.fit(chain), AlertSettings(**settings)
    )


def rich(chain=WRONG, **settings):
    return next(each for each in alerts_of(chain, **settings) if each.kind == "rich")


def in_lots(alert):
    legs = [
        leg.model_copy(update={"quantity": lots}) for leg, lots in zip(alert.legs, alert.lots, strict=True)
    ]
    return alert.model_copy(update={"legs": legs})


def test_butterfly_on_uneven_strikes_is_whole_and_its_profit_is_in_money():
    chain = with_quotes(CHAIN, bid=np.where(np.arange(len(CHAIN)) % 2, np.nan, CHAIN.quotes.bid))  # no box
    alert = next(each for each in alerts_of(moved(chain, ROW, 0.3)) if each.strategy == "butterfly")
    assert [leg.strike for leg in alert.legs] == [96, 93, 98] and alert.lots == (-5, 2, 3)
    assert (alert.size, alert.multiplier, alert.currency, alert.suspect_leg) == (2, 100, "USD", 0)
    assert alert.profit == pytest.approx(-2 * 100 * np.dot(alert.lots, [leg.price for leg in alert.legs]))


@pytest.mark.parametrize("seed", range(8))
def test_whole_lots_fit_the_sizes_and_make_at_least_the_profit_stated(seed):
    dice = np.random.default_rng(seed)
    rows = dice.choice(np.flatnonzero(CHAIN.quotes.bid > 1), 5, replace=False)
    sizes = {side: dice.integers(1, 40, len(CHAIN)).astype(float) for side in ("bid_size", "ask_size")}
    chain = with_quotes(moved(CHAIN, rows, dice.uniform(-0.9, 2, 5)), **sizes)
    trades = [each for each in alerts_of(chain, fee_per_contract=0.65) if each.strategy and each.size]
    assert trades
    for alert in trades:
        assert (
            min(leg.size // abs(lots) for leg, lots in zip(alert.legs, alert.lots, strict=True)) == alert.size
        )
        payoff = sure_profit(chain, in_lots(alert), rate=0.03, carry=0.02, fee=0.0065)
        assert 0 < alert.profit <= 100 * alert.size * payoff + 1e-6


def test_nifty_trades_in_lots_that_its_sizes_allow():
    chain = nifty_day()[0]
    alerts = alerts_of(chain)
    assert {each.currency for each in alerts} == {"INR"} and {each.multiplier for each in alerts} <= {65, 75}
    for alert in (each for each in alerts if each.strategy and not each.doubt):
        shares = np.abs(alert.lots) * alert.size * alert.multiplier
        assert alert.size >= 1 and all(shares <= [leg.size for leg in alert.legs])
        assert sure_profit(chain, in_lots(alert), rate=0.055, carry=0.06) > 0


def test_contract_is_told_by_the_market_and_never_guessed():
    chain = deribit_crash()[0]
    row = np.flatnonzero((chain.quotes.bid > 500) & (chain.quotes.ask < 900))[5]
    sizes = np.full(len(chain), 0.75)
    alert = rich(with_quotes(moved(chain, row, 400), bid_size=sizes, ask_size=sizes))
    assert (alert.size, alert.multiplier, alert.currency) == (0.7, 1, "USD")
    unknown = replace(WRONG, terms=Terms())
    assert (rich(unknown).profit, rich(unknown).size) == (None, 10)
    given = rich(unknown, markets={"test": {"multiplier": 50, "currency": "EUR"}})
    assert (given.profit, given.currency) == (pytest.approx(500 * given.edge), "EUR")
    with pytest.raises(InputError, match=r"markets\.TEST\.multiplier"):
        alerts_of(unknown, fee_per_contract=1)


@pytest.mark.parametrize(
    ("settings", "fee"),
    [
        ({"fee_per_contract": 2, "fee": 0.01}, 0.03),
        ({"fee_share_of_premium": 0.01}, 0.01 * WRONG.quotes.bid[ROW]),
        ({"fee_share_of_underlying": 3e-4, "fee_cap": 0.125}, 0.03015),
        ({"fee_share_of_underlying": 3e-4, "fee_cap": 0.002}, 0.002 * WRONG.quotes.bid[ROW]),
        ({"fee": 0.01, "markets": {"us_index": {"fee_per_contract": 2}, "nse": {"fee": 9}}}, 0.03),
        ({"markets": {"TEST": {"fee": 0.02}, "us-index": {"fee": 0.05}}}, 0.02),
    ],
)
def test_fees(settings, fee):
    assert rich().edge - rich(**settings).edge == pytest.approx(fee, rel=1e-3)


def test_filters_by_delta_tenor_and_vol():
    def rows(**settings):
        return {row for each in alerts_of(WRONG, **settings) for row in rows_of(WRONG, each)}

    alert = rich()
    deviation = 0.2 * np.sqrt(years_between(NOW, alert.legs[0].expiry))
    delta = ndtr(np.log(96 / FIT.surface.forward(alert.legs[0].expiry)) / deviation - deviation / 2)
    assert ROW in rows(min_delta=delta - 0.01, max_delta=delta + 0.01, min_days=90, max_days=92)
    assert alert.vol_edge == pytest.approx(alert.quoted_vol - 0.2, rel=0.01)
    assert ROW in rows(min_vol_edge=0.99 * alert.vol_edge)
    for settings in (
        {"min_delta": delta + 0.01},
        {"max_delta": delta - 0.01},
        {"min_days": 92},
        {"max_days": 90},
        {"min_vol_edge": 1.01 * alert.vol_edge},
    ):
        assert ROW not in rows(**settings)
