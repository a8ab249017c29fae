"""Real files through real Kafka and the three services."""

import json
import subprocess
import sys

import numpy as np
import pytest

from tests.support.data import data_files
from tests.support.pipeline import Pipeline
from tests.support.real import NIFTY_DAYS, SPX_2026, real_chain
from tests.support.soak import COMPARED, by_underlying
from tests.support.waiting import wait_until
from volstream.market.clock import from_micros
from volstream_services.runtime.stage import Topic

# A reader with nothing but kafka-python, the library and the topic's name.
PLAIN_CONSUMER = """
import json, sys
from datetime import datetime
from kafka import KafkaConsumer
import volstream

bootstrap, topic, expiry, strikes = sys.argv[1:]
consumer = KafkaConsumer(
    topic, bootstrap_servers=bootstrap, auto_offset_reset="earliest", isolation_level="read_committed"
)
last = [next(record for record in consumer if record.key == b"SPX") for _ in range(4)][-1]
surface = volstream.Surface.from_json(last.value)
print(surface.price(datetime.fromisoformat(expiry), json.loads(strikes), "P").tolist())
"""


@pytest.fixture(scope="module")
def files():
    return {"NIFTY": data_files("nifty-intraday", f"*_{NIFTY_DAYS[0]}T*"), "SPX": data_files("spx-2026")}


@pytest.fixture(scope="module")
def streamed(broker, files, tmp_path_factory):
    """Garbage goes in ahead of the quotes, on both topics."""
    with Pipeline(broker.bootstrap, tmp_path_factory.mktemp("streamed")) as pipeline:
        pipeline.send(Topic.QUOTES, "SPX", b'{"version": 1, "underlying": "SPX"')
        pipeline.send(Topic.SNAPSHOTS, "SPX", b"not Arrow")
        pipeline.snapshot, pipeline.calibrator = (
            pipeline.start("snapshot"),
            pipeline.start("calibrate", "--no-skip"),
        )
        replay = pipeline.run("feed", "replay", *files["NIFTY"], *files["SPX"], "--speed", "max")
        assert replay.returncode == 0, replay.stderr
        pipeline.read(Topic.SURFACES, sum(map(len, files.values())))
        yield pipeline


def test_stream_and_backtest_give_the_same_messages(streamed, files, tmp_path):
    backtest = streamed.run("backtest", *files["NIFTY"], *files["SPX"], "--out", tmp_path)
    assert backtest.returncode == 0, backtest.stderr
    for topic in COMPARED:
        expected = [json.loads(line) for line in (tmp_path / f"{topic}.jsonl").read_text().splitlines()]
        assert expected
        assert by_underlying(streamed.messages(topic, len(expected))) == by_underlying(expected)
    surfaces = by_underlying(streamed.messages(Topic.SURFACES))
    assert {name: len(each) for name, each in surfaces.items()} == {name: len(x) for name, x in files.items()}


def test_plain_consumer_prices_inside_the_spreads_from_the_last_message_alone(streamed):
    quotes = real_chain(SPX_2026[-1]).quotes
    expiry = np.unique(quotes.expiry)[25]
    puts = quotes.take((quotes.expiry == expiry) & ~quotes.is_call & (quotes.bid > 0) & (quotes.bid < 100))
    where = [streamed.settings.bootstrap, streamed.settings.topic(Topic.SURFACES)]
    what = [from_micros(expiry).isoformat(), json.dumps(puts.strike.tolist())]
    prices = np.array(
        json.loads(subprocess.check_output([sys.executable, "-c", PLAIN_CONSUMER, *where, *what]))
    )
    assert len(prices) > 30
    assert np.mean((puts.bid <= prices) & (prices <= puts.ask)) > 0.97


def test_unreadable_records_are_dead_letters_with_their_causes(streamed):
    letters = {each["topic"].rpartition(".")[2]: each for each in streamed.messages(Topic.DEAD_LETTER, 2)}
    assert "JSON" in letters["quotes"]["cause"]
    assert letters["snapshots"]["record"] == "not Arrow"


def test_metrics_count_what_went_through(streamed, files):
    count, snapshot, calibrator = sum(map(len, files.values())), streamed.snapshot, streamed.calibrator
    wait_until(
        lambda: calibrator.value("volstream_quote_to_surface_seconds_count") == count, "the last commit"
    )
    wait_until(lambda: calibrator.value("volstream_lag_records") == 0, "no lag")
    assert snapshot.value("volstream_records_in_total", topic="quotes") == len(streamed.read(Topic.QUOTES))
    assert snapshot.value("volstream_records_out_total", topic="snapshots") == count
    assert snapshot.value("volstream_rejections_total", reason="no_quote") > 0
    assert calibrator.value("volstream_fit_duration_seconds_count", model="lvg") == count
    assert calibrator.value("volstream_share_inside", underlying="SPX") > 0.99
    assert calibrator.value("volstream_surface_age_seconds", underlying="NIFTY") > 0


def test_tail_shows_the_last_messages_and_summarises_snapshots(streamed):
    def tail(*arguments):
        return [json.loads(line) for line in streamed.run("tail", *arguments).stdout.splitlines()]

    surfaces = sorted(streamed.read(Topic.SURFACES), key=lambda record: record.timestamp)
    assert tail("surfaces", "--last", 1, "--no-follow") == [json.loads(surfaces[-1].value)]
    snapshots = tail(streamed.settings.topic(Topic.SNAPSHOTS), "--from-start", "--count", len(surfaces) + 1)
    assert max(each.get("contract_count", 0) for each in snapshots) > 20_000
    assert [each["unreadable"] for each in snapshots if "unreadable" in each] == ["not Arrow"]
    assert "choose one of" in streamed.run("tail", "surface").stderr
