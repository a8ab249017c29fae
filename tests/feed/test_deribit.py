import json
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support.chains import NOW, black_call
from tests.support.data import data_path
from tests.support.deribit import Venue, crash_tickers
from tests.support.venues.following import follow
from tests.support.waiting import wait_until
from volstream.calibration.prepare import quote_vols, take_snapshot
from volstream.market.clock import to_micros
from volstream.market.reasons import Reason
from volstream_services.feed.deribit.parsing import contract_of, read_ticker
from volstream_services.feed.live import Batch, Request
from volstream_services.feed.live.settings import LiveSettings

QUICK = {"request_gap_seconds": 0.002, "batch_seconds": 0.02}
TIME = 1737074222663


def ticker(strike=106_000, underlying="BTC", **changes):
    prices = {"best_bid_price": 0.10, "best_ask_price": 0.11, "underlying_price": 1e5, "index_price": 99e3}
    name = f"{underlying}-7FEB25-{strike}-P"
    return {"instrument_name": name, "timestamp": TIME, "state": "open", **prices, **changes}


def market(*tickers):
    return {each["instrument_name"]: each for each in tickers}


def ladder(count=40):
    return market(*(ticker(100_000 + 100 * index) for index in range(count)))


def coin_bid(follower, name):
    contract, quotes = contract_of(name, "BTC"), follower.book.quotes
    rows = (quotes.expiry == contract[0]) & (quotes.strike == contract[1]) & (quotes.is_call == contract[2])
    return round(np.nansum(quotes.bid[rows] / quotes.forward[rows]), 9)


def following(venue, **settings):
    return follow(Request(venue="deribit", names=["BTC"], url=venue.url, settings=LiveSettings(**settings)))


def update_of(underlying, *tickers):
    batch = Batch(underlying)
    for each in tickers:
        read_ticker(each, underlying, batch, to_micros(NOW))
    batch.complete()
    return batch.take()[0]


def wait_subscribed(venue):
    wait_until(venue.is_fully_subscribed, "every subscription")


@pytest.mark.parametrize(
    ("name", "underlying", "expected"),
    [
        ("BTC-7FEB25-106000-P", "BTC", ((2025, 2, 7), 106_000, False)),
        ("XRP_USDC-30JUN23-0d625-C", "XRP_USDC", ((2023, 6, 30), 0.625, True)),
    ],
)
def test_name_gives_the_contract(name, underlying, expected):
    day, strike, is_call = expected
    assert contract_of(name, underlying) == (to_micros(datetime(*day, 8, tzinfo=UTC)), strike, is_call)


@pytest.mark.parametrize(
    "name", ["BTC-PERPETUAL", "BTC-30FEB25-1-C", "BTC-7XYZ25-1-C", "ETH-7FEB25-1-C", None]
)
def test_other_names_give_none(name):
    assert contract_of(name, "BTC") is None


def test_coin_price_becomes_the_undiscounted_black_price():
    quotes = update_of(
        "BTC", ticker(best_bid_price=0.10427, best_ask_price=None, underlying_price=98763.21)
    ).quotes

    years = (quotes.expiry[0] / 1000 - TIME) / (365 * 86_400_000)
    put = black_call(98763.21, 106_000, years, 0.6086) + 106_000 - 98763.21
    assert quotes.bid[0] == pytest.approx(put, abs=1)
    assert np.isnan(quotes.ask[0])


def test_linear_option_keeps_its_price_and_its_neighbours_are_ignored():
    update = update_of("SOL_USDC", ticker(200, "SOL_USDC", best_bid_price=12.5), ticker(2, "XRP_USDC"))

    assert (update.quotes.bid.tolist(), update.dropped) == ([12.5], {})


def test_crash_is_followed_within_the_venues_limits_by_default_settings():
    before, after = crash_tickers(0), crash_tickers(-1)
    with Venue(before) as venue, following(venue) as follower:
        wait_subscribed(venue)
        venue.play(after)
        wait_subscribed(venue)
        wait_until(
            lambda: all(coin_bid(follower, name) == each["best_bid_price"] for name, each in after.items()),
            "the last file's bids",
        )

    assert after.keys() - before.keys()
    assert (venue.errors, venue.connections) == ([], 1)
    assert (follower.updates[0].full_picture, len(follower.updates[0].quotes)) == (True, len(before))
    snapshot = take_snapshot(follower.book.chain())
    quotes, marks = (
        snapshot.chain.quotes,
        {contract_of(name, "BTC"): x["mark_iv"] for name, x in after.items()},
    )
    mark = np.array(
        [marks.get(key, np.nan) for key in zip(quotes.expiry, quotes.strike, quotes.is_call, strict=True)]
    )
    assert np.nanmedian(np.abs(100 * quote_vols(snapshot)[1] - mark)) < 1  # the venue's own vols, in points


@pytest.mark.parametrize("hangs_up", [False, True])
def test_error_without_an_id_makes_requests_smaller(hangs_up):
    with Venue(ladder(), max_request_bytes=600, min_subscribe_gap=0) as venue:
        venue.hangs_up_on_large_request = hangs_up
        with following(venue, **QUICK):
            wait_subscribed(venue)

    assert venue.errors == [-32600] * 2
    assert venue.connections == (3 if hangs_up else 1)


def test_rate_error_slows_the_requests():
    class Strict(Venue):
        def _subscribe(self, number, channels):
            self.min_subscribe_gap = 0.1 if self.errors else float("inf")
            return super()._subscribe(number, channels)

    with Strict(ladder(300)) as venue, following(venue, request_gap_seconds=0.06):
        wait_subscribed(venue)

    assert (venue.errors, venue.connections) == ([10028], 2)


def test_one_refused_channel_does_not_cost_the_others():
    with Venue(ladder(), min_subscribe_gap=0) as venue:
        venue.refused_channels = {"ticker.BTC-7FEB25-101700-P.100ms"}
        with following(venue, **QUICK):
            wait_until(lambda: len(venue.channels) == 40, "39 tickers and the listings")

    assert venue.connections == 1


def test_heartbeat_is_answered_and_silence_brings_a_new_connection():
    with Venue(ladder(), min_subscribe_gap=0) as venue, following(venue, **QUICK, silence_seconds=1.5):
        wait_subscribed(venue)
        venue.send({"method": "heartbeat", "params": {"type": "test_request"}})
        wait_until(lambda: "public/test" in venue.methods, "the answer to the heartbeat")
        connections = venue.connections
        wait_until(lambda: venue.connections > connections, "a new connection")

    assert venue.methods[0] == "public/set_heartbeat"


def test_bad_frames_are_counted_and_contracts_that_stop_trading_lose_their_quotes():
    with Venue(ladder(), min_subscribe_gap=0) as venue, following(venue, **QUICK) as follower:
        wait_subscribed(venue)
        for frame in ("not JSON", b"\xff", "[" * 5_000, '{"method": "subscription"}'):
            venue.send(frame)
        bad = [{"best_bid_price": float("nan")}, {"underlying_price": None}, {"timestamp": 10**15}]
        for changes in [*bad, {"state": "halted"}]:
            venue.play(market(ticker(100_000, **changes)))
        venue.announce("BTC-7FEB25-100100-P", "deactivated")
        venue.play(market(ticker(100_200, best_bid_price=0.105, timestamp=TIME + 1)))
        wait_until(lambda: coin_bid(follower, "BTC-7FEB25-100200-P") == 0.105, "the good ticker")

    assert follower.book.dropped == {Reason.UNREADABLE_ROW: 6, Reason.FUTURE_TIME: 1, Reason.NOT_TRADING: 1}
    assert np.isnan(follower.book.quotes.ask[:4]).tolist() == [True, True, False, False]
    assert venue.connections == 1


def test_passing_refusals_cost_neither_a_contract_nor_the_size_of_requests():
    class Busy(Venue):
        def _subscribe(self, number, channels):
            sizes.append(len(channels))
            if 1 < len(sizes) <= 10:
                return self._refuse(10040, "retry", id=number)
            return super()._subscribe(number, channels[1:] if len(sizes) == 15 else channels)

    sizes = []
    with Busy(ladder(800), min_subscribe_gap=0) as venue, following(venue, **QUICK):
        wait_subscribed(venue)

    assert (max(sizes[10:]), venue.connections) == (250, 1)


def test_slow_link_is_answered_with_the_slower_tickers():
    with Venue(ladder(), min_subscribe_gap=0) as venue, following(venue, **QUICK):
        wait_subscribed(venue)
        venue._socket.close(1008, "connection_too_slow")
        wait_until(lambda: sum(each.endswith(".agg2") for each in set(venue.channels)) == 40, "agg2")


def test_recorded_tickers_are_read():
    lines = data_path("venues/deribit/ws_session_2021-07-22.jsonl").read_text().splitlines()
    pushed = [frame["params"] for frame in map(json.loads, lines) if "params" in frame]
    tickers = [each["data"] for each in pushed if each["channel"].startswith("ticker.ETH")]

    update = update_of("ETH", *tickers)

    asks = {x["instrument_name"]: x["best_ask_price"] * x["underlying_price"] for x in tickers}
    assert (sorted(np.nan_to_num(update.quotes.ask)), update.dropped) == (sorted(asks.values()), {})
