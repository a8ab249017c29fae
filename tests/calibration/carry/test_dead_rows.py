from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import volstream
from tests.support.chains import chain_of, with_quotes, without
from tests.support.shares import NOW, Share
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes, Terms
from volstream.market.reasons import Reason


def after_a_split(old_spot, spot, american, has_trades=True, seed=0):
    live, dead = Share(107.0).quotes(10, seed=seed), Share(old_spot).quotes(21, seed=seed)
    if has_trades:
        live = replace(live, traded_at=np.full(len(live), to_micros(NOW)))
        dead = replace(dead, traded_at=np.full(len(dead), to_micros(NOW - timedelta(weeks=3))))
    return chain_of(Quotes.join([dead, live]), NOW, spot, Terms(american))


@pytest.mark.parametrize("american", [True, False])
@pytest.mark.parametrize(("spot", "has_trades"), [(107.0, True), (None, True), (107.0, False)])
@pytest.mark.parametrize("old_spot", [499.0, 10.7, 214.0])
def test_rows_from_before_a_split_set_no_forward_though_they_are_the_many(
    old_spot, spot, has_trades, american
):
    fit = volstream.fit(after_a_split(old_spot, spot, american, has_trades))
    assert fit.surface.curve.forwards[:4] == pytest.approx(107.4, abs=0.6)
    assert fit.report.rejections["dead"] >= 0.95 * 21 * 2 * 8
    assert any("rows are dead" in note for note in fit.report.notes)
    assert not any("same unit" in note for note in fit.report.notes)


def test_expiry_that_is_wholly_dead_takes_its_forward_from_the_others_and_is_untrusted():
    share = Share()
    live, dead = share.quotes(), Share(140.0).quotes()
    expiry = to_micros(share.expiries[3])
    quotes = Quotes.join([live.take(live.expiry != expiry), dead.take(dead.expiry == expiry)])
    fit = volstream.fit(chain_of(quotes, NOW, None, Terms(True)))
    assert fit.surface.curve.forwards[3] == pytest.approx(share.forward(share.expiries[3]), rel=2e-3)
    assert [each.trusted for each in fit.report.expiries] == [place != 3 for place in range(8)]


@pytest.mark.parametrize("call", [True, False])
def test_only_the_dead_leg_of_a_pair_is_marked(call):
    chain = Share().chain()
    quotes = chain.quotes
    row = np.flatnonzero((quotes.expiry == quotes.expiry[-1]) & (quotes.is_call == call))[9]
    shift = 15.0 * (np.arange(len(quotes)) == row)
    snapshot = volstream.take_snapshot(with_quotes(chain, bid=quotes.bid + shift, ask=quotes.ask + shift))
    assert np.flatnonzero(snapshot.reason == Reason.DEAD).tolist() == [row]


def test_two_old_strikes_do_not_overrule_the_spot_but_a_whole_chain_does():
    old = Share(125.0).chain(0.8, strikes=2, half_spread=1.0)
    few = replace(old, quotes=old.quotes.take(old.quotes.expiry == old.quotes.expiry[12]))
    assert volstream.take_snapshot(few).carry.spot == pytest.approx(100, rel=0.01)
    whole = volstream.fit(Share(125.0).chain(0.8))
    assert whole.surface.implied_spot == pytest.approx(125, abs=0.05)
    assert any(note.startswith("warning: the options imply a spot") for note in whole.report.notes)


def test_lone_quotes_among_dead_rows_are_not_trusted():
    """After a reverse split, the old puts are far out of the money, where no bound rules them out."""
    old = Share(5.0, vol=1.2).quotes(21, half_spread=0.01)
    quotes = old.take(~old.is_call | (old.strike < 4))
    report = volstream.fit(
        chain_of(quotes.take(quotes.expiry == quotes.expiry.max()), NOW, 100.0, Terms(True))
    ).report
    assert [each.distrust for each in report.expiries] == ["carry"]


def test_old_quote_deep_in_the_money_is_dead_where_its_time_value_is_beyond_belief():
    chain = Share().chain()
    quotes = chain.quotes
    calls = np.flatnonzero((quotes.expiry == quotes.expiry[0]) & quotes.is_call)
    shift = np.zeros(len(quotes))
    shift[calls[:2]] = 20.0, -3.0
    moved = without(
        with_quotes(chain, bid=quotes.bid + shift, ask=quotes.ask + shift),
        np.isin(np.arange(len(quotes)), calls[:2] - 1),
    )
    fit = volstream.fit(moved)
    assert fit.report.rejections["dead"] == 2
    assert fit.report.share_inside == 1
