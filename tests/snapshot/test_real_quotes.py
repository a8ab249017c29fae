from dataclasses import replace

import numpy as np
import pytest

from tests.support.data import data_path
from tests.support.quotes import Driver, assert_same_quotes
from tests.support.real import real_chain
from volstream.calibration.prepare import take_snapshot
from volstream.market.files.read import read_updates
from volstream_services.feed.records import replay_records


@pytest.mark.parametrize(
    ("name", "underlying"),
    [
        ("spx-2026/2026-08-10.csv.gz", None),
        ("cboe/spx_2022-12-12.csv", None),
        ("deribit-crash/deribit_options_snapshot_20260205T155132Z.csv", "ETH"),
    ],
)
def test_replayed_file_ends_in_the_snapshot_that_reading_it_gives(name, underlying):
    expected = take_snapshot(real_chain(name, underlying))
    key = expected.chain.underlying
    records = replay_records(read_updates([data_path(name)]))

    streamed = Driver(key).send(*(value for each, value in records if each == key)).snapshots[-1]

    # The snapshots topic does not carry open interest or last trades.
    assert_same_quotes(streamed.chain.quotes, replace(expected.chain.quotes, open_interest=(), traded_at=()))
    assert (streamed.chain.time, streamed.chain.spot) == (expected.chain.time, expected.chain.spot)
    assert streamed.rejections() == expected.rejections()
    np.testing.assert_array_equal(streamed.curve.forwards, expected.curve.forwards)
