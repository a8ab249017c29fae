import math
import subprocess
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import pytest

import volstream
from tests.support.chains import NOW
from tests.support.deribit import Venue, crash_tickers
from tests.support.quotes import Driver
from tests.support.waiting import wait_until
from volstream.market.files.read import read_updates
from volstream.messages.snapshots import decode_snapshot, encode_snapshot, read_header
from volstream_services.feed import run, sending
from volstream_services.feed.records import mark_cuts, replay_records
from volstream_services.feed.settings import FeedSettings
from volstream_services.feed.simulator import simulate
from volstream_services.runtime.processes import VOLSTREAM
from volstream_services.runtime.stage import Topic

MARKET = FeedSettings(expiries=4, strikes=15, steps=8, step_seconds=0.6)


@pytest.mark.parametrize("name", ["market.csv", "MARKET.CSV.GZ"])
def test_simulated_file_reads_back_as_the_simulated_book(tmp_path, name):
    run.simulate_to_file(MARKET, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(b"time," if name.endswith("csv") else b"\x1f\x8b")

    chain = volstream.read_chain(tmp_path / name)

    records = replay_records(moment.update for moment in simulate(MARKET, MARKET.steps))
    expected = Driver("SIM").send(*(value for _, value in records)).snapshots[-1].chain
    assert (chain.time, chain.spot, chain.terms.simulated) == (expected.time, expected.spot, True)
    assert chain.quotes.ask.tolist() == expected.quotes.ask.tolist()


def test_simulated_share_is_written_with_its_reference_files(tmp_path):
    flags = "--share --dividend 0.8 --rate 3% --earnings-move 0.05 --out share.csv --reference-out reference"
    subprocess.run([*VOLSTREAM, "feed", "simulate", *flags.split()], cwd=tmp_path, check=True)

    chain = volstream.read_chain(tmp_path / "share.csv")
    given = volstream.read_reference(*(tmp_path / "reference").iterdir()).select("SIM", chain.time)
    assert (chain.terms.american, len(chain.expiries), len(chain.quotes)) == (True, 12, 960)
    assert (given.curve.rates[0], given.dividends[0].amount, given.events[0].name) == (0.03, 0.8, "earnings")


def test_simulated_share_states_its_market_in_the_stream():
    updates = (moment.update for moment in simulate(FeedSettings(share=True, expiries=2, strikes=5), 2))
    terms = Driver("SIM").send(*(value for _, value in replay_records(updates))).snapshots[-1].chain.terms

    assert (terms.american, terms.market) == (True, "us-equity")


@pytest.fixture
def clock(monkeypatch):
    """Also stands in for the event that stops a feed, as waiting on that is what passes the time."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.wait = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(sending, "time", clock)
    return clock


@pytest.mark.parametrize(
    ("speed", "max_pause", "expected"),
    [(1, math.inf, [0, 2, 4, 1004]), (4, 10, [0, 0.5, 1, 11]), (math.inf, 10, [0, 0.25, 0.5, 0.75])],
)
def test_updates_leave_on_schedule_whatever_sending_costs(clock, speed, max_pause, expected):
    marked = [(SimpleNamespace(time=NOW + timedelta(seconds=seconds)), True) for seconds in (0, 2, 4, 1004)]
    left = []
    for _ in sending.paced(marked, speed, clock, max_pause):
        left.append(clock.now)
        clock.wait(0.25)

    assert left == expected


def test_replay_of_underlyings_that_tick_in_turn_keeps_to_its_speed(clock):
    tick = replace(next(simulate(MARKET)).update, full_picture=False)
    ticks = [
        replace(tick, underlying=name, time=MARKET.start + timedelta(seconds=second + within))
        for second in range(10)
        for name, within in (("A", 0.1), ("B", 0.9))
    ]

    list(sending.paced(mark_cuts(ticks), 1, clock))

    assert clock.now == pytest.approx(9.8, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["replay", "missing.csv"], "missing.csv"),
        (["replay", "missing.csv", "--speed", "fast"], "speed"),
        (["simulate", "--out", "no/such/folder.csv"], "cannot write"),
    ],
)
def test_mistake_gets_one_line(tmp_path, arguments, cause):
    done = subprocess.run([*VOLSTREAM, "feed", *arguments], capture_output=True, text=True, cwd=tmp_path)

    assert done.returncode == 1
    assert cause in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_feeds_through_kafka(pipeline, tmp_path):
    """In one test, as a service is slow to start."""
    path, service = tmp_path / "market.csv", pipeline.start("snapshot", quiet_seconds=0.05)
    run.simulate_to_file(MARKET, path)
    expected = Driver("SIM").send(*(value for _, value in replay_records(read_updates([path])))).snapshots
    service.wait_ready()

    assert pipeline.run("feed", "replay", path, "--speed", "3").returncode == 0
    streamed = [decode_snapshot(each.value)[0] for each in pipeline.read(Topic.SNAPSHOTS, len(expected))]
    assert [encode_snapshot(each, NOW) for each in streamed] == [
        encode_snapshot(each, NOW) for each in expected
    ]

    assert pipeline.run("feed", "replay", path, "--speed", "max").returncode == 0
    wait_until(lambda: "VOLSTREAM_TOPIC_PREFIX" in service.log(), "the log to explain the second replay")

    with Venue(crash_tickers(0)) as venue:
        feed = pipeline.start("feed", "deribit", "btc", "--url", venue.url)
        last = pipeline.read(Topic.SNAPSHOTS, len(expected) + 1)[len(expected)]
        assert (last.key, read_header(last.value).contract_count) == (b"BTC", len(venue.tickers))
        assert feed.value("volstream_venue_connected") == 1
        assert feed.stop() == 0
