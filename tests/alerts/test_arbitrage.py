from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from tests.support.chains import flat, make_chain, with_quotes, without
from tests.support.mispricings import moved, row_of, rows_of, sure_profit
from tests.support.real import nifty_day
from volstream.alerts.scan import Scan
from volstream.alerts.settings import AlertSettings
from volstream.calibration.prepare import take_snapshot
from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.quotes import Terms

STRIKES = np.arange(80.0, 121.0, 2.5)


def market(days=(91,), **changes):
    return make_chain(**{"calls": flat(), "days": days, "strikes": STRIKES} | changes)


def arbitrages(chain, terms=None, **settings):
    snapshot = replace(take_snapshot(chain), chain=replace(chain, terms=terms or Terms()))
    return Scan(snapshot, None, AlertSettings(**settings)).everything()


def only(chain, *contracts):
    """Every other quote of the first expiry is made too wide to trade on, around the same mid."""
    width = np.where(chain.quotes.expiry == chain.quotes.expiry[0], 0.9, 0.0)
    width[[row_of(chain, *contract) for contract in contracts]] = 0
    bid = chain.quotes.bid - width
    return with_quotes(chain, bid=np.where(bid > 0, bid, np.nan), ask=chain.quotes.ask + width)


def trade(alert):
    return [(leg.strike, leg.right, pytest.approx(leg.quantity)) for leg in alert.legs]


def dear_put(amount=0.5, **changes):
    chain = market(**changes)
    return moved(chain, row_of(chain, 91, 95, "P"), amount)


def inverted_term_structure(**changes):
    def calls(forward, strikes, years):
        return flat(0.4 if years < 0.1 else 0.2)(forward, strikes, years)

    return market(days=(30, 60), calls=calls, **changes)


@pytest.mark.parametrize(("rate", "dividend_yield"), [(0, 0), (0.12, 0), (-0.01, 0.02), (0.0, 0.4)])
def test_fair_market_has_none_whatever_its_carry(rate, dividend_yield):
    chain = market(days=(1, 2, 30, 31, 365, 730), rate=rate, dividend_yield=dividend_yield, half_spread=1e-4)
    assert arbitrages(chain) == []


def test_vertical_sells_the_call_that_is_bid_above_a_lower_strike():
    chain = only(market(), (91, 110, "C"), (91, 112.5, "C"))
    chain = moved(chain, row_of(chain, 91, 112.5, "C"), 0.6)
    (alert,) = arbitrages(chain)
    assert (alert.strategy, trade(alert)) == ("vertical", [(112.5, "C", -1), (110, "C", 1)])
    assert alert.edge == pytest.approx(sure_profit(chain, alert, 0.03))


def test_vertical_that_takes_in_more_than_its_width():
    chain = only(market(), (91, 117.5, "P"), (91, 120, "P"))
    chain = moved(chain, row_of(chain, 91, 120, "P"), 0.4)
    (alert,) = arbitrages(chain)
    assert trade(alert) == [(120, "P", -1), (117.5, "P", 1)]
    assert alert.edge == pytest.approx(alert.legs[0].price - alert.legs[1].price - 2.5)


def test_butterfly_weighs_uneven_wings():
    chain = only(dear_put(), (91, 92.5, "P"), (91, 95, "P"), (91, 100, "P"))
    (alert,) = arbitrages(chain)
    assert (alert.strategy, trade(alert)) == (
        "butterfly",
        [(95, "P", -1), (92.5, "P", 2 / 3), (100, "P", 1 / 3)],
    )
    assert alert.edge == pytest.approx(sure_profit(chain, alert, 0.03))


@pytest.mark.parametrize(("other_strike", "in_american"), [(100, True), (90, False)])
def test_box_is_bought_in_either_style_and_sold_only_in_european(other_strike, in_american):
    chain = only(
        dear_put(days=(91, 365)), *((91, strike, right) for strike in (95, other_strike) for right in "PC")
    )
    (alert,) = arbitrages(chain)
    assert alert.strategy == "box"
    assert 0.3 < alert.edge < sure_profit(chain, alert, 0.03)
    assert bool(arbitrages(chain, Terms(american=True))) == in_american


def test_calendar_pays_under_any_carry_within_the_margin():
    chain = inverted_term_structure()
    alerts = arbitrages(chain)
    assert {(alert.strategy, alert.legs[0].right) for alert in alerts} == {
        ("calendar", "C"),
        ("calendar", "P"),
    }
    for alert in alerts:
        for rate, carry in ((0.03, 0.02), (0.049, 0.001), (0.049, 0.039), (0.011, 0.039)):
            assert sure_profit(chain, alert, rate, carry) >= alert.edge - 1e-9


def test_american_calendar_keeps_its_strike_and_separate_futures_have_none():
    chain = inverted_term_structure()
    near, far = arbitrages(chain, Terms(american=True))[0].legs
    assert (near.strike, near.quantity, far.quantity) == (far.strike, -1, 1)
    assert arbitrages(chain, Terms(separate_futures=True)) == []


def test_one_wrong_quote_gives_one_alert():
    chain = dear_put(3.0)
    (alert,) = arbitrages(chain)
    assert row_of(chain, 91, 95, "P") in rows_of(chain, alert)


def test_fees_minimum_edge_and_minimum_size():
    chain = dear_put()
    (free,), (charged,) = arbitrages(chain), arbitrages(chain, fee=0.01)
    assert charged.edge == pytest.approx(free.edge - 0.01 * sum(abs(leg.quantity) for leg in charged.legs))
    assert (
        arbitrages(chain, fee=0.3) == arbitrages(chain, min_edge=0.5) == arbitrages(chain, min_size=11) == []
    )
    unknown = np.full(len(chain), np.nan)
    assert len(arbitrages(with_quotes(chain, bid_size=unknown, ask_size=unknown), min_size=11)) == 1


def test_stale_or_crossed_quote_cannot_be_traded():
    chain, fair = dear_put(), market()
    is_dear = np.arange(len(chain)) == row_of(chain, 91, 95, "P")
    hour_ago = to_micros(chain.time) - 3600 * MICROS_PER_SECOND * is_dear
    assert arbitrages(with_quotes(chain, quoted_at=hour_ago)) == []
    assert arbitrages(with_quotes(chain, ask=fair.quotes.ask)) == []


def has_arbitrage(chain):
    """By a linear program: no mix of these options has a payoff of zero or more and a price below zero."""
    quotes = chain.quotes
    spots = np.array([0.0, *quotes.strike, 1e5])[:, None]
    payoffs = np.maximum(np.where(quotes.is_call, spots - quotes.strike, quotes.strike - spots), 0)
    prices = np.concatenate([quotes.ask, -np.nan_to_num(quotes.bid), [1.0]])
    bounds = [(0, 1)] * (len(prices) - 1) + [(0, None)]  # the last is cash, held at no interest
    table = np.hstack([payoffs, -payoffs, np.ones_like(spots)])
    return linprog(prices, -table, np.zeros(len(spots)), bounds=bounds).fun < -1e-4


def test_agrees_with_a_linear_program_on_noisy_strips():
    verdicts = []
    for seed in range(40):
        chain = market(
            strikes=STRIKES[4:13], rate=0, dividend_yield=0, half_spread=0.05, noise=1.6, seed=seed
        )
        chain = without(chain, chain.quotes.is_call == bool(seed % 2))
        alerts = arbitrages(chain, rate_margin=0)
        verdicts.append(has_arbitrage(chain))
        assert bool(alerts) == verdicts[-1]
        assert all(sure_profit(chain, alert, 0) == pytest.approx(alert.edge) for alert in alerts)
    assert 5 < sum(verdicts) < 35


def test_every_alert_on_nifty_pays_at_any_likely_rate():
    found = [(chain, alert) for chain in nifty_day()[::3] for alert in arbitrages(chain)]
    assert len(found) > 20
    for chain, alert in found:
        if alert.strategy != "calendar":
            assert min(sure_profit(chain, alert, rate) for rate in (0, 0.055, 0.065)) > 0, alert.detail
