from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import volstream
from tests.support.chains import NOW, black_call, flat, make_chain, skewed, with_quotes
from tests.support.mispricings import detection, moved, row_of, rows_of
from tests.support.real import SPX_2026, SPX_CBOE, deribit_crash, real_chain
from volstream.alerts.settings import AlertSettings
from volstream.errors import InputError
from volstream.market.clock import MICROS_PER_SECOND

SPARSE, DENSE = np.arange(80.0, 121.0, 2.0), np.arange(80.0, 121.0, 0.25)


def alerts_of(chain, model="lvg", **settings):
    return volstream.find_mispricings(chain, volstream.fit(chain, model), AlertSettings(**settings))


def valued(alerts):
    return [alert for alert in alerts if alert.kind != "arbitrage"]


def v_shaped(forward, strikes, years):
    return black_call(forward, strikes, years, 0.2 + 0.3 * np.abs(np.log(strikes / forward)))


def w_shaped(forward, strikes, years):
    return sum(0.5 * black_call(side * forward, strikes, years, 0.12) for side in (0.92, 1.08))


@pytest.mark.parametrize("strikes", [SPARSE, DENSE], ids=["sparse", "dense"])
@pytest.mark.parametrize(
    ("right", "shift", "kind"), [("P", 0.08, "rich"), ("P", -0.08, "cheap"), ("C", 0.08, "rich")]
)
def test_wrong_quote_is_named_with_its_true_edge(strikes, right, shift, kind):
    fair = make_chain(days=(91, 182), strikes=strikes)
    row = row_of(fair, 91, 96, right)
    chain = moved(fair, row, shift)
    (alert,) = valued(alerts_of(chain))
    assert (alert.kind, rows_of(chain, alert)) == (kind, [row])
    assert alert.edge == pytest.approx(0.06, abs=0.005)
    assert (alert.quoted_vol > alert.fair_vol) == (kind == "rich")
    assert valued(alerts_of(chain, fee=0.005))[0].edge == pytest.approx(alert.edge - 0.005)
    assert (
        alerts_of(chain, fee=0.06) == alerts_of(chain, min_edge=0.07) == alerts_of(chain, min_size=20) == []
    )


@pytest.mark.parametrize("seconds", [-60, 0, 60])
def test_chain_other_than_the_fitted_one_is_judged_on_its_own_market(seconds):
    fit = volstream.fit(make_chain(flat(0.2), (30, 91), SPARSE))
    jumped = make_chain(flat(0.3), (30, 91), SPARSE, spot=97.0, time=NOW + timedelta(seconds=seconds))
    assert volstream.find_mispricings(jumped, fit) == []
    chain = moved(jumped, row := row_of(jumped, 91, 104, "C"), -0.1)
    assert [(a.kind, rows_of(chain, a)) for a in valued(volstream.find_mispricings(chain, fit))] == [
        ("cheap", [row])
    ]


def test_fit_of_another_underlying_or_a_bare_surface_is_refused():
    chain = make_chain()
    fit = volstream.fit(chain)
    with pytest.raises(InputError, match="the fit is of 'TEST', but the chain is of 'OTHER'"):
        volstream.find_mispricings(replace(chain, underlying="OTHER"), fit)
    with pytest.raises(InputError, match="not a Surface"):
        volstream.find_mispricings(chain, fit.surface)


def test_empty_one_sided_and_crossed_quotes_raise_nothing():
    chain = make_chain()
    fit, bid, ask = volstream.fit(chain), chain.quotes.bid.copy(), chain.quotes.ask.copy()
    bid[100:104], ask[120:124], bid[130], ask[130] = np.nan, np.nan, np.nan, np.nan
    bid[140] += 1.0
    assert alerts_of(with_quotes(chain, bid=bid, ask=ask)) == []
    nothing = np.full(len(chain), np.nan)
    assert volstream.find_mispricings(with_quotes(chain, bid=nothing, ask=nothing), fit) == []


def test_dividend_yield_and_a_stale_spot_raise_nothing():
    assert alerts_of(replace(make_chain(flat(), dividend_yield=0.02, half_spread=0.005), spot=100.5)) == []


@pytest.mark.parametrize("model", ["lvg", "ssvi"])
@pytest.mark.parametrize("calls", [v_shaped, w_shaped])
def test_odd_smile_raises_nothing_whether_or_not_the_model_can_fit_it(model, calls):
    for step in (0.25, 1.0, 2.5, 5.0):
        for half_spread in (0.005, 0.02, 0.1):
            chain = make_chain(calls, (30,), np.arange(70.0, 131.0, step), half_spread=half_spread)
            assert alerts_of(chain, model) == [], (step, half_spread)


def test_stale_quote_and_thin_expiry_are_never_rich_or_cheap():
    chain = make_chain(days=(91,), strikes=SPARSE)
    is_dear = np.arange(len(chain)) == row_of(chain, 91, 96, "P")
    hour_ago = chain.quotes.quoted_at - 3600 * MICROS_PER_SECOND * is_dear
    assert alerts_of(with_quotes(moved(chain, is_dear, 0.3), quoted_at=hour_ago)) == []
    thin = make_chain(days=(91,), strikes=[92.0, 96.0, 100.0, 104.0])
    assert valued(alerts_of(moved(thin, row_of(thin, 91, 96, "P"), 0.3))) == []


@pytest.mark.parametrize("warm", [False, True])
def test_finds_planted_quotes_on_spx(warm):
    total = detection([real_chain(name) for name in (SPX_2026[:2] if warm else SPX_CBOE[:3])], warm)
    assert total.found >= 0.95 * total.planted and total.false <= total.quotes / 5000, total


@pytest.mark.parametrize("warm", [False, True])
def test_finds_planted_quotes_on_deribit(warm):
    total = detection(deribit_crash("BTC"), warm) + detection(deribit_crash("ETH"), warm)
    assert total.found >= 0.8 * total.planted and total.false <= total.quotes / 5000, total


def test_vol_jump_of_the_whole_market_raises_no_storm():
    def jumped(forward, strikes, years):
        return skewed(forward, strikes, 2.25 * years)

    before = volstream.fit(make_chain(strikes=121, noise=0.3))
    chain = make_chain(jumped, strikes=121, noise=0.3, seed=1, spot=96.0, time=NOW + timedelta(seconds=1))
    assert valued(volstream.find_mispricings(chain, volstream.fit(chain, prior=before))) == []
