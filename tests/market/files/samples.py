"""Small invented files in each vendor's layout. All hold the same six quotes where the layout allows."""

import json
from dataclasses import fields
from datetime import UTC, datetime

import numpy as np

from volstream.market.files.options import ReadOptions
from volstream.market.files.read import read_chain
from volstream.market.quotes import Quotes

# strike, call bid, call ask, put bid, put ask
QUOTES = (
    (4000, 1001.5, 1004.25, 0, 0.55),
    (5000, 98.5, 99.75, 80.25, 81.5),
    (5500, 2.1, 2.35, 480.5, 484.75),
)
CLOSE = datetime(2026, 3, 2, 21, 15, tzinfo=UTC)
EXPIRY = datetime(2026, 3, 27, 20, tzinfo=UTC)


def contracts():
    for strike, call_bid, call_ask, put_bid, put_ask in QUOTES:
        yield strike, "P", put_bid, put_ask
        yield strike, "C", call_bid, call_ask


def occ(strike, right, root="SPXW", day="260327"):
    return f"{root}{day}{right}{strike * 1000:08d}"


def long_table(header, row):
    """`row` is a template over strike, right, word, bid, ask and symbol."""
    rows = [
        row.format(
            strike=strike,
            right=right,
            word={"C": "call", "P": "put"}[right],
            bid=bid,
            ask=ask,
            symbol=occ(strike, right),
        )
        for strike, right, bid, ask in contracts()
    ]
    return "\n".join([header, *rows]) + "\n"


def wide_table(header, row, root="SPXW", day="260327"):
    """`row` is a template over strike, cb, ca, pb, pa, call and put."""
    rows = [
        row.format(
            strike=strike,
            cb=cb,
            ca=ca,
            pb=pb,
            pa=pa,
            call=occ(strike, "C", root, day),
            put=occ(strike, "P", root, day),
        )
        for strike, cb, ca, pb, pa in QUOTES
    ]
    return "\n".join([header, *rows]) + "\n"


def plain(time="2026-03-02T21:15:00Z", underlying="SPX", expiry="2026-03-27T20:00:00Z"):
    return long_table(
        "time,underlying,expiry,strike,right,bid,ask",
        f"{time},{underlying},{expiry},{{strike}},{{right}},{{bid}},{{ask}}",
    )


def cboe(when='"Date: March 2, 2026 at 4:30 PM EST"', root="SPXW", title="S&P 500 INDEX"):
    return wide_table(
        f"\n{title},Last: 5010.25,Change:  1.5\n{when},Bid: 5009,Ask: 5011,Size: 1*1,Volume: 0\n"
        "Expiration Date,Calls,Last Sale,Net,Bid,Ask,Volume,Strike,Puts,Last Sale,Net,Bid,Ask,Volume",
        "Fri Mar 27 2026,{call},1,0,{cb},{ca},7,{strike}.00,{put},1,0,{pb},{pa},9",
        root,
    )


def cboe_json(timestamp="2026-03-02 21:30:00"):
    options = [
        {"option": occ(strike, right), "bid": bid, "ask": ask, "theo": 1.0, "last_trade_time": None}
        for strike, right, bid, ask in contracts()
    ]
    data = {"options": options, "symbol": "^SPX", "current_price": 5010.25, "bid": 5009.0, "ask": 5011.0}
    return json.dumps({"timestamp": timestamp, "data": data, "symbol": "_SPX"})


def nse_json(bid_key="bidprice", ask_key="askPrice", expiry="05-Mar-2026"):
    def side(strike, bid, ask):
        return {"strikePrice": strike, "expiryDate": expiry, "underlying": "ACME", bid_key: bid, ask_key: ask}

    rows = [{"strikePrice": k, "CE": side(k, cb, ca), "PE": side(k, pb, pa)} for k, cb, ca, pb, pa in QUOTES]
    records = {"data": rows, "timestamp": "02-Mar-2026 11:00:00", "underlyingValue": 5010.25}
    return json.dumps({"records": records, "filtered": {"data": rows}})


def read(folder, content, name="quotes.csv", **options):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_chain(path, options=ReadOptions(**options))


def assert_has_the_quotes(chain, time=CLOSE, expiry=EXPIRY, underlying="SPX"):
    quotes = chain.quotes
    rows = zip(
        quotes.strike, np.where(quotes.is_call, "C", "P"), np.nan_to_num(quotes.bid), quotes.ask, strict=True
    )
    assert list(rows) == list(contracts())
    assert (chain.underlying, chain.time, chain.expiries) == (underlying, time, (expiry,))


def assert_same_chain(one, other):
    assert (one.underlying, one.time, one.spot, one.terms) == (
        other.underlying,
        other.time,
        other.spot,
        other.terms,
    )
    for each in fields(Quotes):
        np.testing.assert_array_equal(
            getattr(one.quotes, each.name), getattr(other.quotes, each.name), each.name
        )


def noted(chain, words):
    return any(words in note for note in chain.notes)
