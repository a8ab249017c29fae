"""Open interest and last trades, as files state them."""

import io
import json
from datetime import datetime

import numpy as np
import polars as pl
import pytest

import volstream
from tests.market.files.samples import assert_same_chain, occ, plain, read
from tests.support.data import data_path
from volstream.market.clock import to_micros
from volstream.market.files.plain import write_chain

CALL, PUT = occ(100, "C", "ACME"), occ(100, "P", "ACME")


def micros(text):
    return to_micros(datetime.fromisoformat(text)) if text else 0


def table(header, *cells, time="2026-03-02T17:00:00Z"):
    rows = [f"{time},{occ(100 + place, 'C', 'ACME')},1.5,2,{cell}" for place, cell in enumerate(cells)]
    return "\n".join([f"timestamp,option,bid,ask,{header}", *rows]) + "\n"


def written(chain):
    write_chain(chain, out := io.StringIO())
    return out.getvalue()


@pytest.mark.parametrize("header", ["openInterest", "Open Int", "OI", "open_interest", "OPEN_INT"])
def test_open_interest_is_read_and_a_bad_cell_is_only_unknown(tmp_path, header):
    chain = read(tmp_path, table(header, "12", "0", '"1,36,679"', "", "-", "many", "-5", "inf"))
    np.testing.assert_array_equal(chain.quotes.open_interest, [12, 0, 136_679, *[np.nan] * 5])
    assert chain.dropped == {}


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2026-02-27 20:58:37+00:00", "2026-02-27T20:58:37Z"),
        ("2026-02-27T15:58:37.25-05:00", "2026-02-27T20:58:37.25Z"),
        ("2026-02-27T15:58:37", "2026-02-27T20:58:37Z"),
        ("2/27/2026 3:58 PM EST", "2026-02-27T20:58:00Z"),
        ("1772225917000", "2026-02-27T20:58:37Z"),
        ("20260227", "2026-02-27T21:00:00Z"),
        ("2026-02-27 00:00:00+00:00", "2026-02-27T21:00:00Z"),
        ("01/02/2026", None),
        ("1970-01-01 00:00:01+00:00", None),
        ("2026-02-30 10:00:00+00:00", None),
        ("2026-03-27", None),
        ("0", None),
        ("never", None),
        ("", None),
    ],
)
def test_last_trade_is_read_and_a_bad_or_doubtful_cell_is_only_unknown(tmp_path, cell, expected):
    chain = read(tmp_path, table("last_trade_time", cell, "2026-03-02T16:00:00Z"))
    assert chain.quotes.traded_at.tolist() == [micros(expected), micros("2026-03-02T16:00Z")]
    assert (chain.dropped, chain.notes) == ({}, read(tmp_path, table("other", 1, 2)).notes)


def test_doubtful_or_repeated_columns_of_activity_refuse_no_file(tmp_path):
    text = f"timestamp;option;bid;ask;OI\n2026-03-02T17:00:00Z;{CALL};1;2;1,234\n"
    assert len(read(tmp_path, text)) == 1
    assert np.isnan(read(tmp_path, table("OI,OI", "1,2")).quotes.open_interest).all()
    assert read(tmp_path, table("COI,OI", "1,2")).quotes.open_interest.tolist() == [2]


def test_cboe_json_has_trades_in_exchange_time_and_without_the_delay_of_its_quotes(tmp_path):
    quote = {"bid": 1, "ask": 2, "theo": 1.5}
    options = [
        quote | {"option": PUT, "open_interest": 0.0, "last_trade_time": None},
        quote | {"option": CALL, "open_interest": 31.0, "last_trade_time": "2026-03-02T11:30:00"},
    ]
    text = json.dumps({"timestamp": "2026-03-02 17:00:00", "data": {"options": options, "current_price": 99}})
    quotes = read(tmp_path, text).quotes
    assert quotes.open_interest.tolist() == [0, 31]
    assert quotes.traded_at.tolist() == [0, micros("2026-03-02T16:30Z")]


def test_yfinance_trades_with_no_zone_are_in_utc(tmp_path):
    text = f"contractSymbol,lastTradeDate,bid,ask,openInterest\n{CALL},2026-03-02 16:30:00,1,2,7.0\n"
    assert read(tmp_path, text).quotes.traded_at.tolist() == [micros("2026-03-02T16:30Z")]


def test_tradier_trade_date_is_the_last_trade_and_not_the_time_of_the_quote(tmp_path):
    now, old = micros("2026-03-02T17:00Z"), micros("2026-02-10T15:00Z")
    quote = {"bid": 1, "ask": 2, "bid_date": now // 1000, "ask_date": now // 1000, "underlying": "ACME"}
    options = [
        quote | {"symbol": PUT, "open_interest": 0, "trade_date": 0},
        quote | {"symbol": CALL, "open_interest": 4, "trade_date": old // 1000},
    ]
    chain = read(tmp_path, json.dumps({"options": {"option": options}}))
    assert (to_micros(chain.time), chain.quotes.quoted_at.tolist()) == (now, [now, now])
    assert (chain.quotes.traded_at.tolist(), chain.quotes.open_interest.tolist()) == ([0, old], [0, 4])


def test_option_metrics_last_date_is_that_days_close(tmp_path):
    header = "date,ticker,exdate,last_date,cp_flag,strike_price,best_bid,best_offer,open_interest"
    quotes = read(tmp_path, f"{header}\n20260302,AAPL,20260327,20260226,C,100000,1,2,55\n").quotes
    assert (quotes.traded_at.tolist(), quotes.open_interest.tolist()) == ([micros("2026-02-26T21:00Z")], [55])


def test_side_by_side_tables_give_each_side_its_own_open_interest(tmp_path):
    nse = "CALLS,,PUTS\n,OI,CHNG IN OI,LTP,BID,ASK,STRIKE,BID,ASK,LTP,CHNG IN OI,OI,\n"
    nse += ",11,5,1,1,2,100,3,4,3,6,22,\n"
    chain = read(tmp_path, nse, underlying="NIFTY", expiry="2026-03-05", as_of="2026-03-02")
    assert (chain.quotes.is_call.tolist(), chain.quotes.open_interest.tolist()) == ([False, True], [22, 11])


@pytest.mark.parametrize(
    ("name", "header", "title_rows"),
    [
        ("vendors/yfinance_spx_2026-01-30.csv", "openInterest", 0),
        ("deribit/tickers_btc_2020-05-14.csv", "open_interest", 0),
        ("cboe/vix_2019-08-29.dat", "Open Int", 2),
    ],
)
def test_open_interest_of_a_real_file_adds_up_to_that_of_its_columns(name, header, title_rows):
    frame = pl.read_csv(data_path(name), skip_rows=title_rows, infer_schema=False, truncate_ragged_lines=True)
    total = frame.select(pl.col(f"^{header}.*$").cast(pl.Float64).sum()).sum_horizontal().item()
    assert np.nansum(volstream.read_chain(data_path(name)).quotes.open_interest) == pytest.approx(total)


def test_plain_csv_has_the_columns_only_when_they_are_known_and_reads_back(tmp_path):
    chain = read(tmp_path, table("OI,last_trade_time", "12,2026-02-27T20:58:37.000001Z", ","))
    header, first, second = written(chain).splitlines()
    assert header.endswith(",exercise,open_interest,traded_at")
    assert (first.split(",")[-2:], second.split(",")[-2:]) == (
        ["12.0", "2026-02-27T20:58:37.000001Z"],
        ["", ""],
    )
    assert_same_chain(read(tmp_path, written(chain)), chain)
    assert written(read(tmp_path, plain())).splitlines()[0].endswith(",ask,exercise")
