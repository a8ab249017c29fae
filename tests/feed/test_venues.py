"""What sets each venue apart: its recorded messages, its units, and the facts that are not confirmed."""

import json
import re
import subprocess
from datetime import UTC, datetime
from unittest.mock import Mock

import databento as db
import databento_dbn as dbn
import numpy as np
import pytest

from tests.feed.test_venue_contract import holds, later, wait_for
from tests.support.data import ROOT, data_path
from tests.support.venues import coins, shares
from tests.support.venues.base import KEY, Quote, StandIn
from tests.support.venues.following import follow, loop_of
from tests.support.waiting import wait_until
from volstream.errors import InputError
from volstream.market.clock import to_micros
from volstream_services.feed.live import Message, Request
from volstream_services.feed.live.recording import Recorder, recorded_updates
from volstream_services.feed.registry import open_venue
from volstream_services.runtime.processes import VOLSTREAM

NOW = to_micros(datetime(2026, 12, 1, tzinfo=UTC))


def sample(name):
    return data_path(f"venues/{name}").read_text()


def play(venue, names, *messages):
    """The updates that (source, content) pairs give, with no socket."""
    venue, wire = open_venue(Request(venue=venue, names=names.split())), Mock()
    venue.begin(wire, NOW)
    for source, content in messages:
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        venue.receive(Message(source, text if isinstance(text, bytes) else text.encode(), NOW), wire)
    return list(venue.take())


def row(update):
    (values,) = zip(
        *(getattr(update.quotes, x) for x in ("strike", "bid", "ask", "bid_size", "ask_size")), strict=True
    )
    return pytest.approx(values, nan_ok=True)


def test_binance_premium_and_size_are_turned_from_contracts_to_coins():
    listing = json.loads(sample("binance/rest_exchange_info_cut_short_2026.json"))
    xrp = {"symbol": "XRP-251219-2.05-P", "underlying": "XRPUSDT", "strikePrice": "2.05", "unit": 100}
    listing["optionSymbols"].append(listing["optionSymbols"][0] | xrp)
    frames = sample("binance/ws_2025-12-17.jsonl").replace('"ao":"0.0000"', '"ao":"19.5"')
    frames = frames.replace('"aq":"0.00"', '"aq":"3"').splitlines()

    (update,) = play("binance", "XRP", ("listing", listing), *(("stream", each) for each in frames))

    assert (update.underlying, update.spot, row(update)) == (
        "XRP.binance",
        1.96239445,
        (2.05, np.nan, 0.195, np.nan, 300),
    )


def test_bybit_recorded_ticker():
    name, chain = "BTC-28JUN24-60000-P", {"retCode": 0, "time": 1715742949000, "result": {"list": []}}
    listed = {"symbol": name, "optionsType": "Put", "settleCoin": "USDC", "status": "Trading"}
    listing = {"retCode": 0, "result": {"list": [listed | {"deliveryTime": "1719561600000"}]}}
    ticker = sample("bybit/ws_ticker_2024-05-15.jsonl")

    (update,) = play(
        "bybit", "BTC_USDC", ("listing BTC_USDC", listing), ("stream 1", ticker), ("chain BTC_USDC", chain)
    )

    assert (row(update), update.quotes.forward[0]) == ((60_000, 3475, 3520, 10.14, 2.5), 62588.50709846)


def test_okx_recorded_quote_waits_for_its_forward():
    messages = [("listing BTC", sample("okx/instruments_btc_whole_2022-05-13.json"))]
    messages += [("stream 1", each) for each in sample("okx/ws_2022.jsonl").splitlines()]
    messages.append(("chain BTC", {"code": "0", "data": []}))
    forward = {"instId": "BTC-USD-220624-50000-C", "fwdPx": "30000", "ts": "1654166283000"}

    assert play("okx", "BTC", *messages) == []
    (update,) = play("okx", "BTC", *messages, ("forwards BTC", {"code": "0", "data": [forward]}))
    assert row(update) == (50_000, np.nan, 45, np.nan, 33)


def test_okx_quiet_quotes_move_with_their_forward_and_a_planned_close_is_no_fault():
    with coins.Okx() as okx, follow(okx.request()) as follower:
        wait_for(follower, okx, "the chain")
        contract, quote = max(okx.chain.items())
        okx.move_forward(contract, 1.001 * quote.forward)
        moved = {
            x: (1.001 * q.bid, 1.001 * q.ask) if x[0] == contract[0] else q for x, q in okx.chain.items()
        }
        wait_until(lambda: holds(follower.book.quotes, moved), "the new values", 60)

        okx.push(None, {"event": "notice", "code": "64008"})
        wait_until(lambda: sum(each.full_picture for each in follower.updates) == 2, "a new connection", 60)
        assert follower.count("faults") == 0


@pytest.mark.parametrize("in_coin", [False, True])
def test_okx_family_in_dollars_may_be_quoted_either_way(in_coin):
    with coins.Okx() as okx:
        okx.family, okx.in_coin = "BTC-USD_UM", in_coin
        with follow(okx.request(["BTC_UM"])) as follower:
            wait_for(follower, okx, "the chain")


def test_okx_cap_on_channels_is_found():
    with coins.Okx() as okx:
        okx.most_channels = 300
        with follow(okx.request()) as follower:
            wait_for(follower, okx, "the chain")
    assert okx.breaches == []


@pytest.mark.parametrize("kind", [coins.Bybit, coins.Okx])
def test_pings_are_sent_and_their_answers_understood(kind, monkeypatch):
    def open_quickly(request):
        venue = open_venue(request)
        venue.rules.ping_seconds = 0.05
        return venue

    monkeypatch.setattr("tests.support.venues.following.open_venue", open_quickly)
    with kind() as venue, follow(venue.request()) as follower:
        wait_until(lambda: venue.pings > 4, "pings", 60)
        assert follower.count("unreadable") == 0


def dbn_stream(*names):
    stores = (db.DBNStore.from_file(data_path(f"venues/databento/{name}.dbn.zst")) for name in names)
    records = [record for store in stores for record in store]
    return records, shares.metadata() + b"".join(map(bytes, records)) + shares.system(
        "", dbn.SystemCode.HEARTBEAT
    )


@pytest.mark.parametrize(
    ("name", "dataset", "files", "expiry", "american"),
    [
        ("AAPL", "OPRA.PILLAR", "opra_aapl_cbbo-1m opra_aapl_definition", "2025-02-21T21:00Z", True),
        (
            "EW2.cme",
            "GLBX.MDP3",
            "glbx_ew2_definition_2026-01-09 glbx_ew2_bbo-1m_2026-01-09",
            "2026-01-09T21:00Z",
            False,
        ),
    ],
)
def test_databento_recorded_quotes_in_any_order_and_any_pieces(name, dataset, files, expiry, american):
    records, stream = dbn_stream(*files.split())
    (defined,) = (each for each in records if isinstance(each, dbn.InstrumentDefMsg))
    last = [x for x in records if x is not defined and x.instrument_id == defined.instrument_id][-1].levels[0]

    (update,) = play("databento", name, *((dataset, stream[at : at + 7]) for at in range(0, len(stream), 7)))

    sizes = last.bid_sz or np.nan, last.ask_sz or np.nan
    assert row(update) == (defined.pretty_strike_price, last.pretty_bid_px, last.pretty_ask_px, *sizes)
    assert (update.underlying, update.terms.american) == (name, american)
    assert update.quotes.expiry[0] == to_micros(datetime.fromisoformat(expiry))


def test_databento_id_that_is_dealt_out_again_leaves_no_quote_on_the_wrong_contract():
    expiry, quote = to_micros(datetime(2026, 12, 18, 21, tzinfo=UTC)), Quote(1, 2, 0, 0, NOW // 1000)
    records = [shares.metadata()]
    for number in (1, 2):
        records += [shares.definition(number, (expiry, 100 * number, True)), shares.best_quote(number, quote)]
    records += [shares.system("", dbn.SystemCode.HEARTBEAT), shares.definition(1, (expiry, 300, True))]

    (update,) = play("databento", "AAPL", ("OPRA.PILLAR", b"".join(records)))

    assert (update.quotes.strike.tolist(), update.full_picture) == ([200], True)


@pytest.mark.parametrize("ends", [False, True])
def test_databento_spx_brings_its_roots_survives_an_unlisted_one_and_replays_only_the_gap(ends):
    with shares.Databento() as gateway:
        gateway.name, gateway.ends_on_unknown_root = "SPXW", ends
        with follow(gateway.request(["SPX"])) as follower:
            wait_for(follower, gateway, "the chain")
            contract, quote = max(gateway.chain.items())
            gateway.move({contract: later(quote)})
            wait_for(follower, gateway, "the move")
            gateway.interrupt(gateway.chain | {contract: later(later(quote))})
            wait_for(follower, gateway, "the gap")

    assert (gateway.parents[0], follower.book.underlying) == (["SPX.OPT", "SPXW.OPT", "SPXO.OPT"], "SPX")
    assert gateway.starts[-1] == 10**6 * later(quote).millis


def test_vendors_examples_are_read():
    (alpaca,) = play("alpaca", "AAPL", ("page", sample("alpaca/rest_chain_snapshot_2024-04-25.json")))
    (massive,) = play("massive", "AAPL", ("page", sample("massive/rest_chain_snapshot.json")))
    (delayed,) = play(
        "massive",
        "AAPL",
        ("page", sample("massive/rest_chain_snapshot.json").replace("REAL-TIME", "DELAYED")),
    )
    example = json.loads(sample("thetadata/rest_quote_spec_example.json"))
    (theta,) = play(
        "thetadata", "AAPL", ("page", f"{','.join(example)}\n{','.join(map(str, example.values()))}")
    )

    assert (row(alpaca), row(massive)) == ((155, 0.32, 0.35, 73, 119), (150, 28.9, 29.25, 294, 209))
    assert (row(theta), theta.time.hour, massive.spot) == ((275, 1.47, 1.5, 5, 25), 19, 159.9606)
    assert [x.terms.indicative for x in (alpaca, massive, delayed, theta)] == [True, False, True, False]


def test_polled_chain_is_one_picture_in_which_each_quote_keeps_its_time():
    alpaca = shares.Alpaca()
    alpaca.chain = {
        contract: quote._replace(millis=quote.millis - 60_000 * (place % 3))
        for place, (contract, quote) in enumerate(list(alpaca.chain.items())[:900])
    }
    headers = dict.fromkeys(["APCA-API-KEY-ID", "APCA-API-SECRET-KEY"], KEY)

    (update,) = play("alpaca", "AAPL", ("page", alpaca.get("AAPL", {"limit": 1000}, headers)[1]))

    assert holds(update.quotes, alpaca.chain)
    assert update.quotes.quoted_at.tolist() == [1000 * quote.millis for quote in alpaca.chain.values()]


@pytest.mark.parametrize("known_as", ["I:SPX", "SPX"])
def test_massive_index_has_either_spelling(known_as):
    class Index(shares.Massive):
        name = "SPXW"

        def _page(self, name, start, size):
            return super()._page(self.name if name == known_as else "", start, size)

    with Index() as massive, follow(massive.request(["SPX"])) as follower:
        wait_for(follower, massive, "the chain")


def test_any_address_is_polled_with_its_key_and_after_a_request_to_wait():
    class Files(StandIn):
        venue, name, source = "http", "AAPL", staticmethod(shares.share_chain)

        def get(self, path, query, headers):
            assert (path, query["key"], headers["X-Key"]) == ("/AAPL.dat", KEY, KEY)
            return 200, data_path("cboe/aapl_2019-08-23.dat").read_text()

    with Files() as server:
        server.url, server.refusals = server.rest_url + "/{name}.dat?key=${MASSIVE_API_KEY}", [(429, "")]
        request = server.request().model_copy(
            update={"headers": ["X-Key: ${MASSIVE_API_KEY}"], "delayed": True}
        )
        with follow(request) as follower:
            wait_for(follower, server, "the chain")
            assert (follower.count("throttles"), follower.book.terms.indicative) == (1, True)


def test_damaged_recording_names_its_line_and_one_cut_short_plays(tmp_path):
    recorder = Recorder()
    recorder.open(tmp_path, Request(venue="okx", names=["BTC"]))
    recorder.close()
    (path,) = tmp_path.iterdir()
    path.write_text(path.read_text() + '{"at": 1')
    assert list(recorded_updates([path])) == []

    path.write_text(path.read_text() + "\n")
    with pytest.raises(InputError, match="line 2"):
        list(recorded_updates([path]))


def test_venue_of_the_manual_is_found_by_its_entry_point(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "venues.md").read_text()
    (tmp_path / "acme.py").write_text(re.search(r"(?s)```python\n(.*?)```", page)[1])
    (tmp_path / "acme-1.dist-info").mkdir()
    (tmp_path / "acme-1.dist-info" / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (tmp_path / "acme-1.dist-info" / "entry_points.txt").write_text("[volstream.venues]\nacme = acme:Acme\n")
    monkeypatch.syspath_prepend(tmp_path)

    class Acme(StandIn):
        venue = "acme"

        def hear(self, socket, text):
            rows = [[x[0], x[1], x[2], q.bid, q.ask, 1000 * q.millis] for x, q in self.chain.items()]
            self.send(socket, {"quotes": rows})

    with Acme() as acme:
        assert holds(next(loop_of(acme.request()).updates(60)).quotes, acme.chain)


def test_missing_key_gets_one_line_before_anything_is_reached(monkeypatch):
    monkeypatch.delenv("DATABENTO_API_KEY")
    arguments = ["feed", "databento", "SPX", "--url", "127.0.0.1:1", "--bootstrap", "127.0.0.1:1"]
    done = subprocess.run([*VOLSTREAM, *arguments], capture_output=True, text=True)

    assert (done.returncode, done.stderr) == (
        1,
        "volstream: Databento needs a key: set the variable DATABENTO_API_KEY\n",
    )
