import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.stats import norm

from tests.market.files import samples
from tests.market.files.samples import CLOSE, assert_has_the_quotes, long_table, noted, read, wide_table
from volstream.errors import InputError
from volstream.market.reasons import Reason

OPTIONS_DX = (
    "[QUOTE_UNIXTIME], [QUOTE_READTIME], [QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [EXPIRE_UNIX], "
    "[C_SIZE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK], [P_SIZE]"
)
OPTIONS_DX_ROW = (
    "1772486100, 2026-03-02 16:15, 2026-03-02, 5010.25, 2026-03-27, 1774641600, "
    "3 x 4, {cb}, {ca}, {strike}.000000, {pb}, {pa}, 5 x 6"
)
LAYOUTS = {
    "plain CSV": samples.plain(),
    "Cboe CSV": samples.cboe(),
    "Cboe JSON": samples.cboe_json(),
    "Cboe CSV; month-first": wide_table(
        "^SPX (S&P 500),5010.25,1.5\nMar 02 2026 @ 19:05 ET,Bid,5009,Ask,5011,Size,1x1,Vol,\n"
        "Expiration Date,Calls,Last Sale,Bid,Ask,Strike,Puts,Last Sale,Bid,Ask",
        "03/27/2026,{call},1,{cb},{ca},{strike}.000,{put},1,{pb},{pa}",
    ),
    "Cboe DataShop": long_table(
        "underlying_symbol,quote_datetime,root,expiration,strike,option_type,bid,ask",
        "^SPX,2026-03-02 16:15:00,SPXW,2026-03-27,{strike},{right},{bid},{ask}",
    ),
    "OptionsDX CSV": wide_table(OPTIONS_DX, OPTIONS_DX_ROW),
    "OptionsDX": wide_table(OPTIONS_DX.replace("[", "").replace("]", "").lower(), OPTIONS_DX_ROW),
    "OptionMetrics CSV": long_table(
        "secid,date,symbol,exdate,cp_flag,strike_price,best_bid,best_offer",
        "108105,02MAR2026,SPXW 260327{right}{strike}000,27MAR2026,{right},{strike}000,{bid},{ask}",
    ),
    "OptionMetrics": long_table(
        "date,exdate,cp_flag,strike_price,best_bid,best_offer",
        "20260302,20260327,{right},{strike},{bid},{ask}",
    ),
    "yfinance": long_table(
        ",contractSymbol,lastTradeDate,strike,bid,ask", "0,{symbol},2026-03-02 21:15:00,{strike},{bid},{ask}"
    ),
    "long CSV table": long_table(
        "Offer,Date,Time,Symbol,Type,Maturity,Strike Price,Bid ($)",
        "{ask},2 March 2026,4:15 PM,$SPX.X,{word},27.03.26,{strike},${bid}",
    ),
    "long CSV": long_table("symbol,bid,ask,as_of", "{symbol},{bid},{ask},1772486100000"),
    "long": long_table(  # beside a quote, the event may be the last trade
        "ts_recv,ts_event,symbol,bid_px_00,ask_px_00", "1772486100,1772200000,{symbol},{bid},{ask}"
    ),
    "side-by-side CSV table": wide_table(
        "date,expiry,Put Bid,Put Ask,K,bid_call,ask_call",
        "2026-03-02,2026-03-27,{pb},{pa},{strike},{cb},{ca}",
    ),
    "side-by-side": wide_table(
        "date,expiry,Bid,Ask,Strike,Bid.1,Ask.1",
        "2026-03-02 00:00:00,2026-03-27 00:00:00,{cb},{ca},{strike},{pb},{pa}",
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_gives_the_quotes_and_is_named(tmp_path, name):
    chain = read(tmp_path, LAYOUTS[name], "spx_eod_202603.txt")
    assert_has_the_quotes(chain)
    assert chain.notes[0].startswith(f"Format: {name}")
    assert not chain.dropped


def test_options_dx_sizes_and_spot(tmp_path):
    chain = read(tmp_path, LAYOUTS["OptionsDX CSV"], underlying="SPX")
    assert (chain.spot, *chain.quotes.bid_size[:2], *chain.quotes.ask_size[:2]) == (5010.25, 5, 3, 6, 4)


def test_oldest_cboe_layout_keeps_the_quote_of_all_exchanges(tmp_path):
    row = "13 Dec 50.00 (ZZ1321L50{0}),0,0,{1},3.5,0,0,13 Dec 50.00 (ZZ1321X50{0}),0,0,1.1,1.2,0,0,\n"
    text = "ZZ (ZED CORP),52.1,+0.2,\nDec 02 2013 @ 11:15 ET,\n"
    text += "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n"
    chain = read(tmp_path, text + row.format("-E", 3.0) + row.format("", 3.3) + row.format("-8", 3.1))
    assert (chain.underlying, chain.spot, chain.terms.american) == ("ZZ", 52.1, True)
    assert chain.quotes.bid.tolist() == [1.1, 3.3]
    assert chain.expiries == (datetime(2013, 12, 20, 21, tzinfo=UTC),)  # listed for the Saturday
    assert chain.dropped == {Reason.DUPLICATE: 4}


def test_adjusted_contracts_are_counted_and_left_out(tmp_path):
    adjusted = "".join(samples.cboe(root="ZZ1").splitlines(keepends=True)[4:])
    chain = read(tmp_path, samples.cboe(root="ZZ", title="Zed Corp") + adjusted)
    assert (chain.underlying, len(chain), chain.dropped) == ("ZZ", 6, {Reason.ADJUSTED_CONTRACT: 6})


@pytest.mark.parametrize("keys", [(), ("buyPrice1", "sellPrice1", "05-03-2026")])
def test_nse_json_old_and_new(tmp_path, keys):
    chain = read(tmp_path, samples.nse_json(*keys))
    time, expiry = datetime(2026, 3, 2, 5, 30, tzinfo=UTC), datetime(2026, 3, 5, 10, tzinfo=UTC)
    assert_has_the_quotes(chain, time, expiry, "ACME")
    assert (chain.spot, chain.terms.american, chain.dropped) == (5010.25, False, {})


def test_ticker_of_two_markets_follows_the_file(tmp_path):
    indian = read(tmp_path, samples.nse_json().replace("ACME", "HAL"))
    assert (indian.terms.american, indian.expiries[0].hour) == (False, 10)
    assert_has_the_quotes(
        read(tmp_path, samples.cboe(root="BTC", title="A Trust")), CLOSE.replace(minute=0), underlying="BTC"
    )


def nse_table(days, vol_scale=1.0):
    lines = ["CALLS,,PUTS", ",CHNG IN OI,IV,LTP,BID,ASK,STRIKE,BID,ASK,LTP,IV,CHNG IN OI,"]
    for number, strike in enumerate(range(19_600, 20_500, 100)):
        years, vol = days / 365, 0.2 - number / 200
        d1 = (np.log(20_030 / strike) + (0.1 + vol**2 / 2) * years) / (vol * years**0.5)
        call = 20_030 * norm.cdf(d1) - strike * np.exp(-0.1 * years) * norm.cdf(d1 - vol * years**0.5)
        put = call - 20_030 + strike * np.exp(-0.1 * years)
        shown = 100 * vol * vol_scale ** (number % 3)
        lines.append(f',-,{shown:.2f},{call:.2f},{call:.2f},{call + 1:.2f},"{strike:,}.00",')
        lines[-1] += f"{put:.2f},{put + 1:.2f},{put:.2f},{shown:.2f},-,"
    return "\n".join(lines)


def test_nse_table_is_dated_by_its_vols_and_named_by_its_file(tmp_path):
    chain = read(tmp_path, nse_table(days=9), "option-chain-ED-M&M-27-Mar-2025 (1).csv")
    assert (chain.underlying, chain.time) == ("M&M", datetime(2025, 3, 18, 10, tzinfo=UTC))
    assert chain.expiries == (datetime(2025, 3, 27, 10, tzinfo=UTC),)
    assert noted(chain, "vols imply")


def test_nse_table_whose_vols_disagree_asks_for_the_time(tmp_path):
    with pytest.raises(InputError, match="--as-of"):
        read(tmp_path, nse_table(days=9, vol_scale=1.6), "option-chain-ED-NIFTY-27-Mar-2025.csv")


def test_renamed_nse_table_asks_for_the_expiry(tmp_path):
    with pytest.raises(InputError, match="--expiry"):
        read(tmp_path, nse_table(days=9))
    assert len(read(tmp_path, nse_table(days=9), expiry="2025-03-27")) == 18


@pytest.mark.parametrize(
    ("name", "price", "underlying", "strike", "dollars"),
    [
        ("BTC-7APR26-106000-C", 0.125, "BTC", 106_000, 12_500),
        ("BTC-7APR26-106000-C", 12_500, "BTC", 106_000, 12_500),
        ("XRP_USDC-7APR26-0d625-C", 0.125, "XRP_USDC", 0.625, 0.125),
    ],
)
def test_deribit_prices_end_up_in_dollars(tmp_path, name, price, underlying, strike, dollars):
    ticker = {"instrument_name": name, "timestamp": 1772486100000, "state": "open", "greeks": {"delta": 0.5}}
    ticker |= {"best_bid_price": None, "best_ask_price": price, "underlying_price": 1e5, "index_price": 99e3}
    shut = ticker | {"instrument_name": name[:-1] + "P", "state": "closed"}
    chain = read(tmp_path, "\n".join(json.dumps({"result": each}) for each in (ticker, shut)))
    assert (chain.underlying, chain.spot, chain.dropped) == (underlying, 99e3, {Reason.NOT_TRADING: 1})
    assert (*chain.quotes.strike, *chain.quotes.ask, *chain.quotes.forward) == (strike, dollars, 1e5)
    assert chain.expiries == (datetime(2026, 4, 7, 8, tzinfo=UTC),)


def test_underlying_price_beside_an_underlying_index_is_the_forward(tmp_path):
    text = "symbol,timestamp,bid_price,ask_price,underlying_index,underlying_price\n"
    chain = read(tmp_path, text + "BTC-7APR26-106000-C,1772486100000000,0.1,0.125,SYN.BTC-7APR26,100000")
    assert (chain.spot, *chain.quotes.forward, *chain.quotes.ask) == (None, 1e5, 12_500)


def test_datashop_end_of_day_uses_the_quotes_of_a_quarter_to_four(tmp_path):
    text = long_table(
        "underlying_symbol,quote_date,root,expiration,strike,option_type,bid_1545,ask_1545,bid_eod,ask_eod",
        "^SPX,2026-03-02,SPXW,2026-03-27,{strike},{right},{bid},{ask},1,2",
    )
    assert_has_the_quotes(read(tmp_path, text), CLOSE - timedelta(minutes=30))
    closing = read(tmp_path, text, columns={"bid": "bid_eod"})
    assert (closing.time, closing.quotes.bid[0], closing.quotes.ask[0]) == (CLOSE, 1, 2)


def test_unlabelled_puts_on_the_left_are_told_by_their_prices(tmp_path):
    rows = [f"2026-03-02,2026-03-27,{k / 9},{k / 8},{k},{900 / k},{999 / k}" for k in range(10, 30)]
    chain = read(tmp_path, "\n".join(["date,expiry,bid,ask,strike,bid,ask", *rows]), underlying="SPY")
    assert chain.quotes.ask[:2].tolist() == [1.25, 99.9]
    assert noted(chain, "puts come before")


def test_column_option_names_what_cannot_be_guessed(tmp_path):
    text = wide_table("date,expiry,strike,a,b,c,d", "2026-03-02,2026-03-27,{strike},{cb},{ca},{pb},{pa}")
    with pytest.raises(InputError, match=r"no bid column.*--column bid=HEADER.*a, b, c, d"):
        read(tmp_path, text, underlying="SPX")
    columns = {"call_bid": "a", "call_ask": "b", "put_bid": "c", "put_ask": "D"}
    assert_has_the_quotes(read(tmp_path, text, underlying="SPX", columns=columns))
    with pytest.raises(InputError, match='no column "e"'):
        read(tmp_path, text, columns={"bid": "e"})
