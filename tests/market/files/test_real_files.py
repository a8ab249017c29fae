"""Every real file, against a count made with the standard library alone."""

import csv
import gzip
import io
import json
from collections import Counter
from datetime import datetime

import numpy as np
import pytest

from tests.market.files.samples import assert_same_chain, noted, read
from tests.support.data import data_files, data_path
from tests.support.real import real_chain
from volstream.market.files.archive import Archive
from volstream.market.files.options import ReadOptions
from volstream.market.files.plain import write_archive
from volstream.market.files.read import read_updates
from volstream.market.reasons import Reason

FOLDERS = (
    "cboe",
    "deribit",
    "deribit-crash",
    "goog-minutes",
    "nifty-intraday",
    "spx-2023-bank-run",
    "spx-2026",
    "spy-2026",
    "vendors",
)
BID_HEADERS = {"bid", "Bid", "BID", "best_bid", "bid_1545", "C_BID", "P_BID", "bid_price", "best_bid_price"}


def bids_in(path):
    """One number for each quote in the file."""
    data = path.read_bytes()
    text = (gzip.decompress(data) if path.suffix == ".gz" else data).decode()
    if text.startswith("{"):
        document = json.loads(text)
        if "records" in document:
            return [
                row[side]["bidprice"]
                for row in document["records"]["data"]
                for side in ("CE", "PE")
                if side in row
            ]
        if "result" in document:
            return [row["bid_price"] or 0 for row in document["result"]]
        return [row["bid"] for row in document["data"]["options"]]
    rows = list(csv.reader(io.StringIO(text)))
    top = max(number for number, row in enumerate(rows[:5]) if BID_HEADERS & set(row))
    columns = [place for place, header in enumerate(rows[top]) if header in BID_HEADERS]
    cells = (row[place] for row in rows[top + 1 :] if row and "BVZ" not in row for place in columns)
    return [float(cell.replace(",", "").strip("-") or 0) for cell in cells]


@pytest.mark.parametrize("folder", FOLDERS)
def test_every_quote_of_every_file_is_read_with_no_options(folder):
    for path in data_files(folder):
        updates, expected = list(read_updates([path])), np.array(bids_in(path))
        bids = np.concatenate([update.quotes.bid for update in updates])
        if folder.startswith("deribit"):
            bids /= np.concatenate([update.quotes.forward for update in updates])
        np.testing.assert_allclose(
            np.sort(np.nan_to_num(bids)), np.sort(expected), rtol=1e-14, err_msg=path.name
        )
        dropped = sum((Counter(update.dropped) for update in updates), Counter())
        assert dropped.keys() <= {Reason.ADJUSTED_CONTRACT}, path.name


@pytest.mark.parametrize(
    ("name", "underlying", "time", "american"),
    [
        ("cboe/aapl_2019-08-23.dat", "AAPL", "2019-08-23 16:00-04", True),
        ("cboe/rut_2023-09-20.json", "RUT", "2023-09-20 16:15-04", False),
        ("cboe/spx_2011-01-24.csv", "SPX", "2011-01-24 13:48-05", False),
        ("cboe/spx_2019-05-10.dat", "SPX", "2019-05-10 16:15-04", False),
        ("cboe/spx_2025-08-29_pt.csv", "SPX", "2025-08-29 16:15-04", False),
        ("cboe/tsla_2023-11-10_fr.csv", "TSLA", "2023-11-10 16:00-05", True),
        ("cboe/vix_2019-08-29.dat", "VIX", "2019-08-29 09:13-04", False),
        ("deribit/tickers_btc_2020-05-14.csv", "BTC", "2020-05-14 05:44:06.537Z", False),
        ("spx-2023-bank-run/spx_20230310.csv", "SPX", "2023-03-09 20:22-05", False),
        ("spy-2026/2026-08-20.csv.gz", "SPY", "2026-08-20 16:15-04", True),
        ("vendors/option-chain-ED-NIFTY-02-May-2024.csv", "NIFTY", "2024-04-30 15:30+05:30", False),
        ("vendors/optionmetrics_spy_2020-12-01.csv", "SPY", "2020-12-01 16:15-05", True),
        ("vendors/yfinance_spx_2026-01-30.csv", "SPX", "2026-01-30 16:15:54-05", False),
    ],
)
def test_time_and_terms_are_right_and_survive_conversion(tmp_path, name, underlying, time, american):
    chain = real_chain(name)
    assert (chain.underlying, chain.time, chain.terms.american) == (
        underlying,
        datetime.fromisoformat(time),
        american,
    )
    assert chain.terms.separate_futures == (underlying == "VIX")
    out = io.StringIO()
    with Archive([data_path(name)], ReadOptions()) as archive:
        write_archive(archive, out)
    assert_same_chain(read(tmp_path, out.getvalue()), chain)


def test_chain_with_almost_no_bids_is_warned_of():
    assert noted(real_chain("cboe/spx_2022-12-12.csv"), "almost no bids")
    assert not noted(real_chain("cboe/spx_2019-05-10.dat"), "Warning")


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("vendors/datashop_intervals_2021-04-26.csv", {"A": 13, "VIX": 14}),
        ("vendors/optionsdx_nvda_2016-01.csv", {"NVDA": 19}),
    ],
)
def test_each_time_of_a_many_snapshot_file_is_one_picture(name, times):
    assert Counter(each.underlying for each in read_updates([data_path(name)]) if each.full_picture) == times
