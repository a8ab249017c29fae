"""Files whose reading only their own quotes can settle. Each is priced by Black's formula."""

import json
import re
from datetime import UTC, date, datetime

import numpy as np
import pytest
import zstandard
from scipy.special import ndtr

import volstream
from tests.market.files.samples import assert_has_the_quotes, contracts, long_table, noted, occ, plain, read
from tests.support.data import data_path
from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream.market.files.read import read_chain, read_updates
from volstream.market.reasons import Reason

NOW, YEARS = "2026-03-25T08:00:00Z", 30 / 365


def priced(header, row, forward, vol=0.8, years=YEARS, rights="CP", price=1.0, strike_unit=1):
    """`price` multiplies each price. `row` is a template over strike, right, bid, ask and forward."""
    lines = [header] if header else []
    for strike in (round(forward * share, 4) for share in np.arange(0.7, 1.31, 0.05)):
        for right in rights:
            sign, deviation = 1 if right == "C" else -1, vol * years**0.5
            upper = np.log(forward / strike) / deviation + deviation / 2
            value = sign * (forward * ndtr(sign * upper) - strike * ndtr(sign * (upper - deviation))) * price
            cells = {"bid": f"{0.99 * value:.8f}", "ask": f"{1.01 * value:.8f}", "forward": forward}
            lines.append(row.format(strike=f"{strike * strike_unit:.10g}", right=right, **cells))
    return "\n".join(lines) + "\n"


def assert_priced_at(chain, forward, vol=0.8):
    """By the straddle's closed form, at the strike that is the forward."""
    at = np.isclose(chain.quotes.strike, forward)
    assert at.any()
    expected = forward * (2 * ndtr(vol * YEARS**0.5 / 2) - 1)
    np.testing.assert_allclose((chain.quotes.bid + chain.quotes.ask)[at] / 2, expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("symbol", "forward", "price", "rights"),
    [
        ("XRP-24APR26-{strike}-{right}-USDT", 1.4, 1, "CP"),
        ("XRP-24APR26-{strike}-{right}-USDT", 1.4, 1, "C"),
        ("XRP-24APR26-{strike}-{right}", 1.4, 1, "CP"),
        ("XRP-24APR26-{strike}-{right}", 1.4, 1 / 1.4, "CP"),
        ("DOGE-24APR26-{strike}-{right}", 0.2, 1, "CP"),
        ("XRP-260424-{strike}-{right}", 1.4, 100, "CP"),
        ("XRP-260424-{strike}-{right}", 1.4, 100, "C"),
        ("DOGE-260424-{strike}-{right}", 0.2, 1000, "CP"),
        ("SOL-24APR26-{strike}-{right}", 20, 1, "CP"),
        ("BTC-24APR26-{strike}-{right}", 64000, 1 / 64000, "CP"),
        ("BTC-USD_UM-260424-{strike}-{right}", 64000, 1, "CP"),
        ("BTC/USD:BTC-260424-{strike}-{right}", 64000, 1 / 64000, "P"),
    ],
)
def test_the_symbol_and_parity_settle_a_coins_unit(tmp_path, symbol, forward, price, rights):
    row = f"{NOW},{symbol},{{bid}},{{ask}},{{forward}}"
    text = priced("timestamp,symbol,bid1,ask1,underlying_price", row, forward, rights=rights, price=price)
    assert_priced_at(read(tmp_path, text), forward)


def test_coin_quotes_with_no_forward_take_that_of_parity(tmp_path):
    row = "deribit,BTC-24APR26-{strike}-{right},1774425600000000,1774425600000100,1,{ask},{bid},2"
    header = "exchange,symbol,timestamp,local_timestamp,ask_amount,ask_price,bid_price,bid_amount"
    assert_priced_at(read(tmp_path, priced(header, row, 64000, price=1 / 64000)), 64000)


SHARES = "timestamp,ticker,expiry,strike,type,bid,ask"
SHARE = NOW + ",AAPL,2026-04-24T08:00:00Z,{strike},{right},{bid},{ask}"


@pytest.mark.parametrize("units", [{"price": 100}, {"strike_unit": 1000}, {"strike_unit": 100}])
def test_a_spot_tells_whether_prices_or_strikes_are_scaled(tmp_path, units):
    chain = read(tmp_path, priced(SHARES + ",spot", SHARE + ",200", 200, **units))
    assert_priced_at(chain, 200)
    assert noted(chain, "-unit 100")


def test_a_stated_vol_tells_coin_from_dollars_where_there_is_no_parity(tmp_path):
    row = NOW + ",XRP-24APR26-{strike}-{right},{bid},{ask},{forward},80"
    text = priced("time,symbol,bid,ask,forward,iv", row, 1.4, rights="C", price=1 / 1.4)
    assert_priced_at(read(tmp_path, text), 1.4)


def test_columns_that_make_no_chain_are_refused(tmp_path):
    swapped = priced(SHARES, SHARE, 200).replace(",C,", ",x,").replace(",P,", ",C,").replace(",x,", ",P,")
    with pytest.raises(InputError, match="parity"):
        read(tmp_path, swapped)


ADVISED = {
    "two units fit": priced(
        "time,symbol,bid,ask,forward", NOW + ",XRP-24APR26-{strike}-C,{bid},{ask},1.4", 1.4, rights="C"
    ),
    "nothing is known": long_table("a,b,c,d,e", "2026-03-27,{strike},{right},{bid},{ask}"),
    "an unlisted root": long_table(
        "date,root,expiry,strike,type,bid,ask", "2026-03-02,QZQ,2026-03-27,{strike},{right},{bid},{ask}"
    ),
    "dates either way": long_table(
        "date,root,expiry,strike,type,bid,ask", "03/02/2026,SPX,04/03/2026,{strike},{right},{bid},{ask}"
    ),
    "no zone": long_table(
        "time,root,expiry,strike,type,bid,ask",
        "2026-03-02 10:00,QZQ,2026-03-27 16:00,{strike},{right},{bid},{ask}",
    ),
    "no day in the name": long_table(
        "time,symbol,bid,ask", "2026-03-02T15:00Z,EW4H6 {right}{strike},{bid},{ask}"
    ),
}
ANSWERS = {"as-of": "2026-03-02T21:15Z", "underlying": "SPX", "market": "us-index", "expiry": "2026-03-27"}
HEADERS = {"expiry": "a", "strike": "b", "right": "c", "bid": "d", "ask": "e"}


@pytest.mark.parametrize("case", ADVISED)
def test_following_each_message_leads_to_a_chain(tmp_path, case):
    options, messages = {"columns": {}}, []
    for _ in range(3):
        try:
            assert len(read(tmp_path, ADVISED[case], **options)) >= 6
            assert messages
            return
        except InputError as error:
            assert str(error) not in messages
            messages.append(text := str(error))
        if case == "nothing is known":
            options["columns"] |= {
                field: HEADERS[field] for field in re.findall(r"--column (\w+)=", text) if field in HEADERS
            }
        for flag, value in reversed(re.findall(r"--([a-z-]+) ?([\w-]*)", text)):
            if flag not in ("column", "conventions") and not (flag == "expiry" and options["columns"]):
                value = ANSWERS.get(flag, value) or "UTC"
                if flag.endswith("unit"):
                    options.pop("price_unit", None), options.pop("strike_unit", None)
                options[flag.replace("-", "_")] = float(value) if flag == "strike-unit" else value
    pytest.fail("\n".join(messages))


def test_a_symbol_outranks_the_columns_beside_it(tmp_path):
    header = "time,symbol,lastTradeDateOrContractMonth,strike,right,localSymbol,bid,ask"
    chain = read(tmp_path, f"{header}\n{NOW},SPX,20260416,6005,P,SPX   260417C06000000,5,6\n")
    assert chain.expiries == (datetime(2026, 4, 17, 13, 30, tzinfo=UTC),)
    assert (chain.quotes.strike[0], chain.quotes.is_call[0]) == (6000, True)
    assert all(noted(chain, f"the {field} column") for field in ("expiry", "strike", "right"))


@pytest.mark.parametrize(
    "symbol",
    [
        ".SPXW260327{right}{strike}",
        "SPXW_032726{right}{strike}",
        "SPXW|20260327|{strike}.00{right}",
        "SPXW US 03/27/26 {right}{strike} Index",
        "US.SPXW260327{right}{strike}000",
    ],
)
def test_brokers_symbols_need_no_other_column(tmp_path, symbol):
    row = f"2026-03-02T21:15:00Z,{symbol},{{bid}},{{ask}},5010"
    assert_has_the_quotes(read(tmp_path, long_table("time,symbol,bid,ask,spot", row)))


def test_symbols_of_unknown_form_are_not_each_an_underlying(tmp_path):
    row = "2026-03-02T21:15:00Z,SPXW~26.03.27~{strike}{right},2026-03-27,{strike},{right},{bid},{ask}"
    assert_has_the_quotes(read(tmp_path, long_table("time,symbol,expiry,strike,type,bid,ask", row)))


def test_a_time_column_of_last_trades_leaves_one_chain(tmp_path):
    times = iter(["02/27/26", "N/A", "03/02/26", "01/15/26", "N/A", "03/02/26"])
    rows = [f"{occ(k, right)},{bid},{ask},{next(times)}" for k, right, bid, ask in contracts()]
    chain = read(tmp_path, "\n".join(["Symbol,Bid,Ask,Time", *rows]))
    assert_has_the_quotes(chain)
    assert np.count_nonzero(chain.quotes.traded_at) == 4


@pytest.mark.parametrize("header", ["Effective Date", "COB Date", "RunDate"])
def test_a_quote_date_under_any_header_outranks_the_last_trade(tmp_path, header):
    row = "{symbol},2026-02-27,2026-03-02,2026-03-20,{bid},{ask}"
    text = long_table(f"Symbol,Last Trade Date,{header},Ex Dividend Date,Bid,Ask", row)
    assert_has_the_quotes(read(tmp_path, text))


@pytest.mark.parametrize(
    "header", ["timestamp,ticker,expiry,strike,type,bid,ask", "time,underlying,expiry,strike,right,bid,ask"]
)
def test_rows_of_another_multiplier_are_dropped_even_if_they_are_most(tmp_path, header):
    odd = priced("", SHARE + ",150", 200, price=1.5)
    chain = read(tmp_path, priced(header + ",multiplier", SHARE + ",100", 200) + odd + odd)
    assert_priced_at(chain, 200)
    assert chain.dropped == {Reason.ADJUSTED_CONTRACT: 52}


@pytest.mark.parametrize("seed", range(25))
def test_every_row_is_used_or_counted(tmp_path, seed):
    random = np.random.default_rng(seed)
    header, *lines = priced("Time,ticker,expiry,strike,type,bid,ask,multiplier", SHARE + ",100", 200).split()
    rows = [line.split(",") for line in lines]
    for cells in rows if seed % 2 else ():
        cells[0] = random.choice(["2026-03-25", "2026-03-24", "2026-02-02", "N/A"])
    for cells in (rows[at] for at in random.choice(len(rows), 6)):
        cells[random.choice([0, 2, 3, 4, 5, 6, 7])] = random.choice(["", "N/A", "x", "-1", "1,2", "inf"])
    rows += [rows[at] for at in random.choice(len(rows), seed % 3 // 2)]
    chain = read(tmp_path, "\n".join([header, *map(",".join, rows)]))
    assert len(chain) + sum(chain.dropped.values()) == len(rows)
    assert len(chain) >= 20


def test_rows_that_a_later_chain_replaces_are_counted(tmp_path):
    chain = read(tmp_path, plain("2026-03-02T20:00:00Z") + plain())
    assert noted(chain, "Of 12 usable rows, 6 are quotes that a later")


def oil(header="futures_price"):
    text = f"date,root,expiry,strike,type,bid,ask,{header}\n"
    for day, forward in ((date(2026, 4, 16), 80), (date(2026, 7, 16), 72), (date(2026, 11, 17), 68)):
        years = (day - date(2026, 3, 2)).days / 365
        text += priced(
            "", f"2026-03-02,CL,{day},{{strike}},{{right}},{{bid}},{{ask}},{forward}", forward, 0.45, years
        )
    return text


@pytest.mark.parametrize("header", ["futures_price", "underlying_price", "forward"])
def test_futures_prices_that_differ_by_expiry_make_cl_oil(tmp_path, header):
    chain = read(tmp_path, oil(header))
    assert (chain.terms.separate_futures, chain.terms.american, chain.terms.market) == (True, True, "cme-cl")
    assert chain.expiries[0] == datetime(2026, 4, 16, 18, 30, tzinfo=UTC)
    assert (set(chain.quotes.forward), chain.convention.multiplier) == ({80, 72, 68}, 1000)


def test_oil_is_fitted_at_its_own_vol(tmp_path):
    surface = volstream.fit(read(tmp_path, oil())).surface
    for expiry, forward in zip(surface.expiries, (80, 72, 68), strict=True):
        assert surface.implied_vol(expiry, forward) == pytest.approx(0.45, abs=0.01)


def test_a_stated_style_outweighs_the_rule_for_weeklies(tmp_path):
    text = "date,root,expiry,strike,type,bid,ask,exercise\n2026-03-02,ES,2026-04-10,100,C,1,2,american\n"
    terms = read(tmp_path, text).terms
    assert (terms.american, terms.market) == (True, "futures")


def test_cl_with_one_spot_is_still_a_share(tmp_path):
    chain = read(tmp_path, priced(SHARES + ",underlying_price", SHARE.replace("AAPL", "CL") + ",80", 80))
    assert not chain.terms.separate_futures


@pytest.mark.parametrize(
    ("root", "day", "market", "name", "hour", "american"),
    [
        ("ES", "2026-03-20", None, "ES", "13:30", True),
        ("ES", "2026-04-17", None, "ES", "20:00", True),
        ("EW3", "2026-03-20", None, "ES", "20:00", False),
        ("ON", "2026-03-26", "futures", "NG", "18:30", True),
        ("ZW", "2026-03-27", "futures", "ZW", "20:00", True),
        ("ODAX", "2026-03-20", None, "DAX", "12:00", False),
        ("OESX", "2026-06-19", None, "SX5E", "10:00", False),
    ],
)
def test_cme_and_eurex_roots_settle_at_their_own_times(tmp_path, root, day, market, name, hour, american):
    text = f"date,root,expiry,strike,type,bid,ask\n2026-03-02,{root},{day},100,C,1,2\n"
    chain = read(tmp_path, text, market=market)
    assert (chain.underlying, chain.terms.american) == (name, american)
    assert chain.expiries == (datetime.fromisoformat(f"{day}T{hour}Z"),)


@pytest.mark.parametrize(
    ("bid", "ask", "absent"), [("320000000", "340000000", "9223372036854775807"), ("0.32", "0.34", "")]
)
def test_databento_rows_amend_the_book_and_withdraw_a_side(tmp_path, bid, ask, absent):
    rows = [(0, 250, bid), (0, 255, bid), (1, 250, bid), (1, 255, bid), (2, 250, absent)]
    lines = [f"{(1740061980 + 60 * at) * 10**9},{b},{ask},AAPL  250221C00{k}000" for at, k, b in rows]
    chain = read(tmp_path, "\n".join(["ts_recv,bid_px_00,ask_px_00,symbol", *lines]))
    np.testing.assert_array_equal([chain.quotes.bid, chain.quotes.ask], [[np.nan, 0.32], [0.34, 0.34]])


def test_databento_integers_survive_a_spreadsheet(tmp_path):
    text = 'Ts Recv,Bid Px 00,Ask Px 00,Symbol\n1740061980,"320,000,000","340,000,000",AAPL  250221C00250000'
    quotes = read(tmp_path, text).quotes
    assert (*quotes.bid, *quotes.ask) == (0.32, 0.34)


def test_a_notes_64ths_are_not_taken_for_thousands(tmp_path):
    with pytest.raises(InputError, match="is not a number"):
        read(tmp_path, "date,root,expiry,strike,type,bid,ask\n2026-03-02,OZN,2026-03-27,110,C,1'32,1'34\n")


@pytest.mark.parametrize("given", [1, 2])
def test_cme_names_take_their_terms_from_the_definitions(given):
    paths = [
        data_path(f"venues/databento/glbx_ew2_{each}_2026-01-09.dbn.zst") for each in ("bbo-1m", "definition")
    ]
    first = next(iter(read_updates(paths[:given])))
    assert (first.underlying, first.terms.american, first.terms.separate_futures) == ("ES", False, True)
    assert (first.quotes.strike[0], first.quotes.bid[0], first.quotes.ask[0]) == (7000, 9.5, 10.25)
    assert first.quotes.expiry[0] == datetime(2026, 1, 9, 21, tzinfo=UTC).timestamp() * 1e6


def schwab():
    maps = {"callExpDateMap": {"2026-03-27:25": {}}, "putExpDateMap": {"2026-03-27:25": {}}}
    for strike, right, bid, ask in contracts():
        word = {"C": "call", "P": "put"}[right]
        contract = {"putCall": word.upper(), "symbol": occ(strike, right, "SPXW  "), "bid": bid, "ask": ask}
        contract |= {"quoteTimeInLong": 1772486100000, "optionDeliverablesList": [{"symbol": "$SPX"}]}
        maps[f"{word}ExpDateMap"]["2026-03-27:25"][f"{strike}.0"] = [contract]
    underlying = {"symbol": "$SPX", "bid": 5009, "ask": 5011, "last": 5010}
    return json.dumps({"symbol": "$SPX", "underlying": underlying, "underlyingPrice": 5010, **maps})


def by_keys():
    strikes = {}
    for strike, right, bid, ask in contracts():
        strikes.setdefault(strike, {})["call" if right == "C" else "put"] = {
            "quote": {"bid": bid, "ask": ask}
        }
    return json.dumps({"ticker": "SPXW", "time": "2026-03-02T21:15:00Z", "chain": {"2026-03-27": strikes}})


TABLE = long_table("time,symbol,bid,ask,note", "2026-03-02 16:15:00,{symbol},{bid},{ask},x")
SAVED = {
    "Schwab": schwab(),
    "a comment": "// saved by hand\n" + schwab(),
    "keys that are values": by_keys(),
    "a fence": f"Here it is:\n```json\n{schwab()}\n```\nAnything else?",
    "Zstandard": zstandard.compress(TABLE[:70].encode()) + zstandard.compress(TABLE[70:].encode()),
    "one space": TABLE.replace(",", " "),
    "several spaces": TABLE.replace(",", "    ").replace("bid", "Bid Price"),
    "a line in a cell": TABLE.replace(",x", ',"one\nand, two"'),
    "a line in a header": TABLE.replace("bid", '"Bid\nPrice"').replace("ask", '"Ask\nPrice"'),
    "numbered rows": "".join(
        f"{at or ''}{',' * (at > 0)}{line}\n" for at, line in enumerate(TABLE.splitlines())
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_ordinary_files_need_no_option(tmp_path, form):
    chain = read(tmp_path, SAVED[form])
    assert_has_the_quotes(chain)
    assert not chain.dropped


def test_zstandard_that_is_cut_short_is_refused(tmp_path):
    with pytest.raises(InputError, match="cut short"):
        read(tmp_path, zstandard.compress(TABLE.encode())[:-9])


def test_a_title_with_a_bid_and_an_ask_is_not_the_header(tmp_path):
    chain = read(
        tmp_path,
        "KO (COCA COLA),52.11,+0.10,\nMar 3 2014 @ 11:20 ET,Bid,52.10,Ask,52.12,Size,4x2,Vol,90000,\n"
        "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n"
        "14 Mar 52.00 (KO1422C52),1,0,0.9,1.0,0,5,14 Mar 52.00 (KO1422O52),1,0,0.8,0.85,0,7,\n",
    )
    assert (chain.underlying, chain.spot, list(chain.quotes.ask)) == ("KO", 52.11, [0.85, 1.0])


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("polygon_AAPL.json", {}, ("AAPL", 1, 150, 29.25, 159.9606)),
        ("orats_strikes.json", {}, ("IBM", 50, 143, 7.3, 140.91)),
        ("2023-11-08-StockAndOptionQuoteForSPY.csv", {}, ("SPY", 7858, 340, 0.01, 436.93)),
        (
            "nse_short_header.csv",
            {"expiry": "2022-03-31", "underlying": "NIFTY", "as_of": "2022-03-29"},
            ("NIFTY", 242, 13950, 0.25, None),
        ),
    ],
)
def test_files_as_users_saved_them(name, options, expected):
    chain = read_chain(data_path(f"as-saved/{name}"), options=ReadOptions(**options))
    assert (chain.underlying, len(chain), chain.quotes.strike[0], chain.quotes.ask[0], chain.spot) == expected
    assert Reason.UNREADABLE_ROW not in chain.dropped


def test_taifex_contracts_are_named_by_month_and_week():
    chain = read_chain(data_path("as-saved/taifex_big5.csv"), "TXO")
    assert [str(each.date()) for each in chain.expiries[:3]] == ["2023-02-01", "2023-02-08", "2023-02-15"]
    assert noted(chain, "cp950")


@pytest.mark.parametrize("delta_unit", [1, 100])
def test_delta_column_shows_that_calls_with_no_spot_are_in_cents(tmp_path, delta_unit):
    def table(price):
        lines = priced(
            None, "AAPL,2026-03-25,2026-04-24,{strike},{right},{bid},{ask}", 50, 0.2, rights="C", price=price
        )
        deviation, rows = 0.2 * YEARS**0.5, lines.splitlines()
        deltas = (ndtr(np.log(50 / float(row.split(",")[3])) / deviation + deviation / 2) for row in rows)
        rows = [f"{row},{delta_unit * delta:.4f}" for row, delta in zip(rows, deltas, strict=True)]
        return "\n".join(["underlying,date,expiry,strike,type,bid,ask,delta", *rows])

    in_dollars, in_cents = (read(tmp_path, table(price), market="us-equity") for price in (1, 100))
    assert not any("deltas" in note for note in in_dollars.notes)
    np.testing.assert_allclose(in_cents.quotes.ask[:7], in_dollars.quotes.ask[:7], atol=1e-6)
