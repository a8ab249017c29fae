"""What headers and words mean. A vendor's new spelling is one more entry here."""

import re
import unicodedata
from functools import lru_cache

_SYNONYMS = {
    "time": """time, quote unixtime, quote datetime, quote timestamp, timestamp, creation timestamp,
        datetime, quote time, snapshot time, snapshot timestamp, snapshot datetime, snapshot ts,
        quote readtime, timestamp utc, time utc, datetime utc, snapshot utc, as of, as of time, ts,
        ts recv, ts event, updated, fetched at, fetch time, collected at, captured at, download time,
        scraped at, retrieved at, quote time in long, last updated, zeit, heure, t""",
    "date": """quote date, session date, trade date, data date, snapshot date, as of date, date, t date,
        pricing date, valuation date, business date, fetch date, download date, effective date,
        day, datum, fecha, 交易日期""",
    "last_trade": """traded at, last trade date, last trade time, last trade date edt, last trade date est,
        last trade datetime, last trade timestamp, last trade time utc, last trade at, last traded at,
        last traded time, last date, last time, trade time in long, last trade t,
        last trade sip timestamp""",
    "open_interest": """open interest, open int, oi, open interest contracts, op int, opn int, opn intrst,
        positions ouvertes, offene kontrakte, 未沖銷契約數""",
    "quoted_at": "quoted at",
    "underlying": """underlying, underlying symbol, underlying ticker, ticker, symbol, act symbol,
        stock symbol, base symbol, stock, und symbol, underlier, sous jacent, basiswert, secid, 契約""",
    "root": "root, root symbol, option root, trading class",
    "symbol": """contract symbol, option symbol, occ symbol, osi symbol, instrument name, option,
        option root, contract, contract name, contract id, instrument, option ticker, local symbol,
        identifier, symbol, ticker, name, raw symbol, key symbol""",
    "expiry": """expiry, expiration, expiration date, expiry date, expire date, exdate, exp date,
        expir date, expiry datetime, expiration datetime, expiration timestamp, expiry timestamp, expiry dt,
        expiry dates, option expiration, maturity, maturity date, expires, exp, expire unix, expiry unix,
        last trade date or contract month, echeance, verfall, falligkeit, vencimiento, vencimento,
        scadenza, 到期月份(週別), key expiry""",
    "strike": """strike, strike price, exercise price, strike pr, strikes, k, prix d exercice, basispreis,
        precio de ejercicio, 履約價, key strike""",
    "right": """right, option type, cp flag, call put, put call, option right, contract type, opt type,
        option typ, call or put, put or call, type, cp, pc, side, kind, flag, option, typ, tipo,
        買賣權""",
    "bid": """bid, bid price, best bid, best bid price, bid 1545, bid eod, buy price 1, bid px, bid px 00,
        close bid, px bid, price bid, bid 1, bid 1 price, bp, geld, 最後最佳買價""",
    "ask": """ask, ask price, best offer, best ask, best ask price, offer, offer price, ask 1545, ask eod,
        sell price 1, ask px, ask px 00, close ask, px ask, price ask, ask 1, ask 1 price, ap, brief,
        最後最佳賣價""",
    "bid_size": """bid size, bid qty, bid quantity, best bid amount, bid amount, bid size 1545,
        bid size eod, buy quantity 1, bid sz, bid sz 00, best bid size, bid 1 size, bs""",
    "ask_size": """ask size, ask qty, ask quantity, best ask amount, ask amount, ask size 1545,
        ask size eod, sell quantity 1, ask sz, ask sz 00, best ask size, offer size, ask 1 size, as""",
    "sizes": "size",
    "spot": """spot, spot price, index price, underlying last, underlying value, active underlying price,
        active underlying price 1545, estimated delivery price, underlying price, current price,
        stock price, underlying close, underlying spot, und price, stk px, regular market price,
        adjusted close, underlying""",
    "spot_bid": "underlying bid, underlying bid 1545, underlying bid eod",
    "spot_ask": "underlying ask, underlying ask 1545, underlying ask eod",
    "forward": "forward, forward price, futures price, future price, fut price, underlying future price",
    "exercise": "exercise, exercise style, style, exercise type",
    "morning": "am settlement",
    "adjusted": "ss flag, non standard",
    "multiplier": "multiplier, contract multiplier, shares per contract, contract size",
    "state": "state, 交易時段",
    "last": "ltp",
    "vol": "iv, implied volatility, implied vol, mark iv",
    "delta": "delta",
    "simulated": "simulated",
    "market": "market",
    "separate_futures": "separate futures",
}

# For each field, its headers from the most telling to the least.
SYNONYMS = {field: tuple(name.strip() for name in names.split(",")) for field, names in _SYNONYMS.items()}

RIGHTS = dict.fromkeys(("c", "call", "calls", "ce", "call option", "買權"), True) | dict.fromkeys(
    ("p", "put", "puts", "pe", "put option", "賣權"), False
)
STATES = {"open": True, "一般": True, "closed": False, "盤後": False}  # the last is the night before
AMERICAN = {"american": True, "a": True, "european": False, "e": False}
FLAGS = {
    "true": True,
    "1": True,
    "1.0": True,
    "yes": True,
    "false": False,
    "0": False,
    "0.0": False,
    "no": False,
}


def folded(text: str) -> str:
    """Lower case, with no accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.lower().replace("\u0131", "i"))
    return unicodedata.normalize("NFC", "".join(each for each in letters if not unicodedata.combining(each)))


@lru_cache(maxsize=4096)
def key_of(header: str) -> str:
    """`[C_BID]`, `Bid ($)` and pandas' `Bid.1` differ from a synonym only in what this removes."""
    header = re.sub(r"(\.\d|_duplicated_\d|\((usd|eur|inr)\))$", "", folded(header[:200]).strip())
    return re.sub(r"[\W_]+", "", header)


_FIELDS = {key_of(name): field for field, names in reversed(SYNONYMS.items()) for name in names}


def field_of(header: str) -> str | None:
    """The first field that the header may mean."""
    return _FIELDS.get(key_of(header))


@lru_cache(maxsize=4096)
def side_of(header: str) -> tuple[bool | None, str]:
    """Whether a header is the calls', as `C_BID` and `Bid (call)` are, and its key without that word."""
    key = key_of(header)
    if key not in _FIELDS:
        for word, is_call in RIGHTS.items():
            for rest in (key.removeprefix(word), key.removesuffix(word)):
                if rest in _FIELDS:
                    return is_call, rest
    return None, key
