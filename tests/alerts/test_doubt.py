"""Which alerts are doubted. Each case changes one thing about a quote that is otherwise believed."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import volstream
from tests.alerts.test_life_cycle import Desk
from tests.support.chains import NOW, flat, make_chain, with_quotes
from tests.support.mispricings import moved, row_of, rows_of
from tests.support.real import nifty_day, real_chain
from volstream.alerts.doubt import WORDS, Doubt
from volstream.alerts.scan import Scan
from volstream.alerts.settings import AlertSettings
from volstream.market.clock import MICROS_PER_SECOND
from volstream.market.quotes import Terms

STRIKES, DAYS = np.arange(60.0, 141.0, 2.0), (91, 182, 365)


def market(spot=100.0, seconds=0):
    return make_chain(flat(0.3), DAYS, STRIKES, spot, time=NOW + timedelta(seconds=seconds))


CHAIN = market()
NEAR, DEEP = row_of(CHAIN, 91, 96, "P"), row_of(CHAIN, 182, 134, "P")
OTHERS = [row_of(CHAIN, days, strike, "C") for days in (91, 365) for strike in (64, 78)]


def changed(chain, rows, **values):
    columns = {name: getattr(chain.quotes, name).copy() for name in values}
    for name, value in values.items():
        columns[name][rows] = value
    return with_quotes(chain, **columns)


def sizeless(chain, open_interest=500):
    return changed(chain, slice(None), bid_size=np.nan, ask_size=np.nan, open_interest=open_interest)


def alerts_of(chain):
    return volstream.find_mispricings(chain, volstream.fit(chain))


def doubts_on(chain, row):
    """Of the alerts whose suspect it is."""
    return {each.doubt for each in alerts_of(chain) if rows_of(chain, each)[each.suspect_leg] == row}


def test_every_doubt_has_words():
    assert WORDS.keys() == set(Doubt) - {Doubt.NONE}


@pytest.mark.parametrize("shift", [0.3, -3, -15, 20])
def test_fresh_quote_with_size_is_not_doubted_for_being_far_off(shift):
    assert doubts_on(moved(CHAIN, DEEP, shift), DEEP) == {None}


def test_with_no_size_a_far_quote_is_believed_only_where_dead_ones_are_unlikely():
    wide = with_quotes(CHAIN, bid=CHAIN.quotes.bid - 0.2, ask=CHAIN.quotes.ask + 0.2)
    wide = changed(wide, wide.quotes.bid <= 0, bid=np.nan)
    lone = moved(wide, [NEAR, DEEP], 1.2)
    littered = sizeless(moved(lone, OTHERS, 1.5))
    assert doubts_on(sizeless(lone), DEEP) == doubts_on(littered, NEAR) == {None}
    assert doubts_on(littered, DEEP) == {"too_large"}
    assert doubts_on(changed(littered, NEAR, open_interest=1), NEAR) == {"too_large"}
    traded = changed(littered, slice(None), traded_at=CHAIN.quotes.quoted_at[0])
    month = 30 * 86_400 * MICROS_PER_SECOND
    assert doubts_on(changed(traded, NEAR, traded_at=CHAIN.quotes.quoted_at[0] - month), NEAR) == {
        "too_large"
    }
    assert doubts_on(sizeless(moved(wide, [DEEP, DEEP + 2], -15)), DEEP) == {"dead_quote"}


def test_price_in_an_order_book_has_size_even_where_none_is_given():
    chain = sizeless(moved(CHAIN, DEEP, -15))
    assert doubts_on(replace(chain, terms=Terms(market="deribit")), DEEP) == {None} != doubts_on(chain, DEEP)


def test_old_quote_and_quote_of_no_size_are_doubted():
    wrong, time = moved(CHAIN, NEAR, 0.3), CHAIN.quotes.quoted_at[0]
    assert doubts_on(changed(wrong, NEAR, quoted_at=time - 400 * MICROS_PER_SECOND), NEAR) == {"old_quote"}
    assert doubts_on(changed(wrong, NEAR, bid_size=0), NEAR) == {"no_size"}
    assert doubts_on(changed(wrong, NEAR, ask_size=0), NEAR) == {None}
    assert doubts_on(changed(wrong, slice(None), bid_size=0, ask_size=0), NEAR) == {None}


def test_strikes_that_agree_with_an_old_spot_are_doubted_though_they_show_size():
    rows, old = [row_of(CHAIN, 182, strike, "C") for strike in (90, 94, 98)], market(101).quotes
    chain = changed(CHAIN, rows, bid=old.bid[rows], ask=old.ask[rows])
    assert {each.doubt for each in alerts_of(chain)} == {"old_spot"}
    assert {each.doubt for each in alerts_of(moved(CHAIN, rows, [0.3, 0.8, 0.5]))} == {None}


def test_trade_on_a_doubted_quote_hides_no_other_and_comes_after_it():
    cover = row_of(CHAIN, 91, 98, "P")
    chain = changed(moved(CHAIN, [NEAR, cover], [0.3, -2]), cover, ask_size=0)
    alerts = alerts_of(chain)
    assert [each.rank for each in alerts] == sorted(each.rank for each in alerts)
    assert alerts[0].doubt is None and alerts[0].edge < max(each.edge for each in alerts)
    assert any(each.strategy and not each.doubt and NEAR in rows_of(chain, each) for each in alerts)


def test_with_no_fit_a_large_edge_needs_size_behind_it():
    chain = moved(CHAIN, NEAR, 1.5)
    for each, doubts in ((chain, {None}), (sizeless(chain), {"too_large"})):
        snapshot = volstream.fit(each).snapshot
        assert {alert.doubt for alert in Scan(snapshot, None, AlertSettings()).everything()} == doubts


def test_caps_go_to_the_undoubted_and_doubted_alerts_make_way():
    def junk(seconds):
        return changed(moved(market(seconds=seconds), OTHERS, 2), OTHERS, bid_size=0)

    desk = Desk(max_open=3, max_burst=3).see(junk(0))
    assert [each.latest.doubt for each in desk.watchlist.open] == ["no_size"] * 3 and desk.capped
    desk.see(moved(junk(1), NEAR, 0.3))
    assert [each.latest.doubt for each in desk.watchlist.open] == ["no_size", None, None]
    assert [each.outcome for each in desk.events] == ["withdrawn", "withdrawn", None, None]
    burst = Desk(max_burst=2).see(moved(junk(0), NEAR, 0.3))
    assert [each.latest.doubt for each in burst.watchlist.open] == [None, None]


def test_change_of_doubt_is_an_update_and_prices_carry_their_time():
    desk = Desk().see(moved(market(), NEAR, 0.3))
    assert desk.changes(moved(market(seconds=1), NEAR, 0.31)) == []
    assert {each.latest.seen_at for each in desk.watchlist.open} == {NOW}
    assert desk.changes(changed(moved(market(seconds=2), NEAR, 0.31), NEAR, bid_size=0)) == ["update"]
    assert {(x.latest.doubt, x.latest.seen_at.second) for x in desk.watchlist.open} == {("no_size", 2)}


def test_alert_is_published_again_once_the_surface_has_passed_its_price():
    desk = Desk().see(moved(market(), NEAR, 0.3))
    assert desk.changes(moved(market(98, seconds=1), NEAR, 0.3)) == ["update"]


def test_says_where_rich_and_cheap_were_not_checked():
    report = volstream.fit(CHAIN).report
    thin = [each.model_copy(update={"trusted": False, "distrust": "thin"}) for each in report.expiries]
    assert volstream.not_checked(report) is None
    for change, words in (
        ({"expiries": thin}, ": no expiry is trusted (3 thin)"),
        ({"expiries": [thin[0], *report.expiries[1:]]}, " in 1 of 3 expiries (1 thin)"),
        ({"share_inside": 0.4}, ": the surface is inside only 40% of the spreads"),
        ({"arbitrage_free": False}, ": the surface has arbitrage"),
    ):
        assert (
            volstream.not_checked(report.model_copy(update=change))
            == f"rich and cheap were not checked{words}"
        )


def test_each_alert_on_teslas_dead_rows_is_doubted_and_names_its_leg():
    chain = real_chain("vendors/tsla_2026-07-22.csv")
    alerts = alerts_of(chain)
    assert len(alerts) > 20 and all(each.doubt and each.suspect_leg is not None for each in alerts)
    suspects = [each.legs[each.suspect_leg] for each in alerts]
    assert (870, "P", 439.2) in [(leg.strike, leg.right, leg.price) for leg in suspects]


def test_surface_contradicts_no_undoubted_alert_on_nifty():
    doubts = set()
    for chain in nifty_day():
        fit = volstream.fit(chain)
        for alert in (each for each in volstream.find_mispricings(chain, fit) if not each.strategy):
            (leg,) = alert.legs
            value = float(fit.surface.price(leg.expiry, leg.strike, leg.right))
            assert alert.surface_value == pytest.approx(value)
            assert alert.doubt or leg.quantity * (value - leg.price) > 0
            doubts.add(alert.doubt)
    assert doubts >= {None, "contradicted"}


@pytest.mark.parametrize(("indicative", "doubts"), [(False, {None}), (True, {"indicative"})])
def test_every_alert_on_an_indicative_feed_is_doubted(indicative, doubts):
    quotes = CHAIN.quotes
    chain = changed(
        CHAIN, NEAR, bid=quotes.bid[NEAR] + 0.4, ask=quotes.ask[NEAR] + 0.4, bid_size=50, ask_size=50
    )
    chain = replace(chain, terms=replace(chain.terms, indicative=indicative))

    assert {alert.doubt for alert in alerts_of(chain)} == doubts
