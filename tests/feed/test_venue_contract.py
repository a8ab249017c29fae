"""What every venue must do, against its stand-in."""

from contextlib import ExitStack, closing

import numpy as np
import pytest

import volstream
from tests.support.venues import coins, shares
from tests.support.venues.base import KEY, KEYS
from tests.support.venues.following import follow, loop_of
from tests.support.waiting import wait_until
from volstream.errors import InputError, VolstreamError
from volstream.market.clock import from_micros
from volstream.messages.snapshots import decode_snapshot
from volstream_services.feed.live.recording import Recorder, recorded_updates, recordings_in
from volstream_services.feed.registry import venues
from volstream_services.runtime.processes import free_port
from volstream_services.runtime.stage import Topic

COINS = [coins.Deribit, coins.Binance, coins.Bybit, coins.Okx]
KEYED = [shares.Databento, shares.Alpaca, shares.Massive]
EVERY = [*COINS, *KEYED, shares.ThetaData]


def prices(quotes):
    contracts = zip(quotes.expiry.tolist(), quotes.strike.tolist(), quotes.is_call.tolist(), strict=True)
    return dict(zip(contracts, np.nan_to_num([quotes.bid, quotes.ask]).T.tolist(), strict=True))


def holds(quotes, chain):
    held = prices(quotes)
    return held.keys() == chain.keys() and np.allclose(
        [held[x] for x in chain], [x[:2] for x in chain.values()]
    )


def wait_for(follower, stand_in, what):
    wait_until(lambda: holds(follower.book.quotes, stand_in.chain), what, seconds=60, every=0.05)


def later(quote):
    return quote._replace(ask=1.01 * quote.ask, millis=quote.millis + 1000)


def test_every_venue_has_a_stand_in():
    assert {kind.venue for kind in EVERY} == venues().keys() - {"http"}


@pytest.mark.parametrize("kind", EVERY)
def test_book_follows_moves_listings_garbage_and_a_gap_and_the_recording_replays_it(kind, tmp_path):
    with kind() as stand_in, closing(Recorder()) as recorder:
        recorder.open(tmp_path, stand_in.request())
        with follow(stand_in.request(), recorder) as follower:
            wait_for(follower, stand_in, "the chain")
            first = follower.updates[0]
            assert (first.underlying, first.full_picture) == (stand_in.published, True)
            assert holds(first.quotes, stand_in.chain)

            *_, moved, changed, gone = (x for x in stand_in.chain if stand_in.chain[x].ask)
            listed = (moved[0], moved[1] + 1, moved[2])
            stand_in.move(dict.fromkeys([moved, listed], later(stand_in.chain[moved])))
            wait_for(follower, stand_in, "a move and a new listing")

            stand_in.garble()
            wait_until(lambda: follower.count("unreadable") + follower.count("faults"), "the count", 60)
            faults, after = follower.count("faults"), dict(stand_in.chain)
            after[changed] = later(later(after[changed]))
            del after[gone]
            stand_in.interrupt(after)
            wait_for(follower, stand_in, "the gap to be mended")
            assert follower.count("faults") > faults

    assert stand_in.breaches == []
    (recording,) = recordings_in([tmp_path])
    assert KEY not in recording.read_text()
    replayed = list(recorded_updates([recording]))
    assert [(x.time, x.full_picture, x.terms) for x in replayed] == [
        (x.time, x.full_picture, x.terms) for x in follower.updates
    ]
    assert all(ours.quotes.equals(its.quotes) for ours, its in zip(replayed, follower.updates, strict=True))


@pytest.mark.parametrize("kind", EVERY)
def test_unknown_name_is_an_error_though_another_is_known(kind):
    with kind() as stand_in, pytest.raises(InputError, match="NOSUCH"):
        list(loop_of(stand_in.request([stand_in.name, "NOSUCH"])).updates(60))


@pytest.mark.parametrize("kind", KEYED)
def test_wrong_key_is_an_error_that_does_not_show_it(kind, monkeypatch):
    for variable in KEYS:
        monkeypatch.setenv(variable, "wrong" + KEY[5:])
    with kind() as stand_in, pytest.raises(InputError, match=r"key.* refused") as raised:
        list(loop_of(stand_in.request()).updates(60))
    assert KEY[-5:] not in str(raised.value)


@pytest.mark.parametrize("kind", EVERY)
def test_venue_that_cannot_be_reached_at_first_is_an_error_without_its_password(kind):
    with kind() as stand_in:
        request, nowhere = stand_in.request(), f"://user:secret@127.0.0.1:{free_port()}"
    urls = {"url": request.url.partition(":")[0] + nowhere, "rest_url": f"http{nowhere}"}
    with pytest.raises(VolstreamError, match=r"cannot reach \w+ at 127\.0\.0\.1") as raised:
        list(loop_of(request.model_copy(update=urls)).updates(0.1))
    assert "secret" not in str(raised.value)


def test_every_venue_through_kafka_and_the_coin_venues_agree_on_vols(pipeline, tmp_path):
    """In one test, as a service is slow to start."""
    pipeline.start("snapshot", quiet_seconds=0.05)
    with ExitStack() as stack:
        stand_ins = {kind.venue: stack.enter_context(kind()) for kind in EVERY}
        feeds = []
        for venue, each in stand_ins.items():
            command = ["poll", venue] if venues()[venue].polled else [venue]
            rest = ["--rest-url", each.rest_url] if each.rest_url not in (None, each.url) else []
            options = ["--url", each.url, *rest, "--as", venue, "--record", tmp_path / venue]
            feeds.append(pipeline.start("feed", *command, each.name, *options))

        def firsts():
            assert all(feed.popen.poll() is None for feed in feeds), [feed.log() for feed in feeds]
            records = {each.key.decode(): each.value for each in reversed(pipeline.read(Topic.SNAPSHOTS))}
            return records if records.keys() == stand_ins.keys() else None

        chains = {
            name: decode_snapshot(x)[0].chain
            for name, x in wait_until(firsts, "snapshots", every=0.5).items()
        }
        assert [feed.value("volstream_venue_connected") for feed in feeds] == [1] * len(feeds)
        assert [feed.stop() for feed in feeds] == [0] * len(feeds)

    assert not any(KEY in feed.log() for feed in feeds)
    assert all(holds(chains[name].quotes, each.chain) for name, each in stand_ins.items())
    assert [name for name, chain in chains.items() if chain.terms.indicative] == ["alpaca"]
    assert {name for name, chain in chains.items() if not chain.terms.american} == {x.venue for x in COINS}
    expiry = from_micros(int(np.median(chains["deribit"].quotes.expiry)))
    strikes = chains["deribit"].spot * np.array([0.9, 1, 1.1])
    vols = {x.venue: volstream.fit(chains[x.venue]).surface.implied_vol(expiry, strikes) for x in COINS}
    for venue, own in vols.items():  # Binance gives no forward, so there parity does
        assert own == pytest.approx(vols["deribit"], abs=0.003 if venue == "binance" else 1e-6), venue

    sent = len(pipeline.read(Topic.QUOTES))
    assert pipeline.run("feed", "replay", tmp_path / "okx", "--speed", "max").returncode == 0
    assert pipeline.read(Topic.QUOTES, sent + 1)[-1].key == b"okx"
