"""Where each vendor keeps its chains, and how its pages become a table for the file readers."""

import csv
import io
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, urlsplit
from zoneinfo import ZoneInfo

import polars as pl

from volstream.errors import InputError
from volstream.market.chain import Chain
from volstream.market.clock import from_micros, to_micros
from volstream.market.conventions import load_conventions
from volstream.market.conventions.catalogue import find_zone
from volstream.market.files.read import read_chain
from volstream.market.reasons import Reason
from volstream_services.feed.live import Message, Request, Wire
from volstream_services.feed.live.batch import MAX_AHEAD, amount, micros
from volstream_services.feed.live.keys import key
from volstream_services.feed.live.us_roots import UsRoots
from volstream_services.feed.live.venue import UNREADABLE
from volstream_services.feed.poll.poller import Poller

_NEW_YORK = ZoneInfo("America/New_York")
_VARIABLE = re.compile(r"\$\{(\w+)\}")


class _Quote(NamedTuple):
    """The fields are headers that the readers know."""

    option_symbol: str
    quoted_at: int
    bid: float
    ask: float
    bid_size: float
    ask_size: float
    underlying_price: float | None = None
    open_interest: float | None = None


class _Preset(Poller):
    def __init__(self, request: Request, title: str, rate: float, url: str, *keys: str) -> None:
        super().__init__(request, title, rate, keys)
        self.url = (request.url or url).rstrip("/")
        self.roots = UsRoots(load_conventions(request.reading.conventions))

    def read(
        self, rows: Iterable[Any], quote_of: Callable[[Any], _Quote | Reason], name: str, now: int
    ) -> Chain:
        quotes: list[_Quote] = []
        dropped: Counter[Reason] = Counter()
        for row in rows:
            try:
                quote = quote_of(row)
            except UNREADABLE:
                quote = Reason.UNREADABLE_ROW
            if isinstance(quote, _Quote) and quote.quoted_at <= now + MAX_AHEAD:
                quotes.append(quote)
            else:
                dropped[quote if isinstance(quote, Reason) else Reason.FUTURE_TIME] += 1
        if not quotes:
            raise InputError("none of its contracts has a quote: check that the plan includes quotes")
        schema = dict.fromkeys(_Quote._fields, pl.Float64) | {
            "option_symbol": pl.String,
            "quoted_at": pl.Int64,
        }
        frame = pl.DataFrame(quotes, schema, orient="row").with_columns(
            pl.col("quoted_at").cast(pl.Datetime("us", "UTC"))
        )
        # One time for the table, or quotes that share theirs could be taken for a series of chains.
        frame = frame.with_columns(quote_time=pl.col("quoted_at").max())
        frame = frame.select(column for column in frame if column.null_count() < len(frame))
        underlying = self.roots.rules(name).underlying
        options = replace(self.request.reading, market=self.request.reading.market or "us-equity")
        chain = read_chain(frame, underlying, options=options)
        terms = self.roots.terms(name)
        return replace(chain, terms=terms, dropped=dict(dropped + Counter(chain.dropped)))


class Alpaca(_Preset):
    def __init__(self, request: Request) -> None:
        keys = ("APCA_API_KEY_ID", "APCA_API_SECRET_KEY")
        super().__init__(request, "Alpaca", 190, "https://data.alpaca.markets", *keys)
        self.is_indicative |= request.settings.alpaca_feed == "indicative"

    def ask(self, wire: Wire, name: str, cursor: Any) -> None:
        query = {"feed": self.request.settings.alpaca_feed, "limit": "1000"}
        headers = {variable.replace("_", "-"): key(variable) for variable in self.rules.keys}
        url = f"{self.url}/v1beta1/options/snapshots/{name}"
        wire.fetch("page", url, query | ({"page_token": cursor} if cursor else {}), headers)

    def page(self, message: Message, name: str, cursor: Any) -> tuple[list[Any], Any]:
        reply = message.json()
        return list((reply["snapshots"] or {}).items()), reply.get("next_page_token")

    def chain(self, rows: list[Any], name: str, now: int) -> Chain:
        def quote_of(row: Any) -> _Quote | Reason:
            if not (quote := row[1].get("latestQuote")):
                return Reason.NO_QUOTE
            sides = (amount(quote.get(field)) for field in ("bp", "ap", "bs", "as"))
            return _Quote(row[0], _instant(quote["t"]), *sides)

        return self.read(rows, quote_of, name, now)


class Massive(_Preset):
    def __init__(self, request: Request) -> None:
        super().__init__(request, "Massive", 3_000, "https://api.massive.com", "MASSIVE_API_KEY")
        self._spelling: dict[str, str] = {}

    def ask(self, wire: Wire, name: str, cursor: Any) -> None:
        is_index = self.roots.rules(name).market.startswith("us-index")
        ticker = self._spelling.setdefault(name, f"I:{name}" if is_index else name)
        query = {"limit": "250"} | (cursor if isinstance(cursor, dict) else {})
        headers = {"Authorization": f"Bearer {key('MASSIVE_API_KEY')}"}
        wire.fetch("page", f"{self.url}/v3/snapshot/options/{ticker}", query, headers)

    def page(self, message: Message, name: str, cursor: Any) -> tuple[list[Any], Any]:
        reply = {"results": []} if message.status == 404 else message.json()
        if not reply["results"] and not cursor and self._spelling[name] != name:  # I:SPX is not confirmed
            self._spelling[name] = name
            return [], "again"
        # Only its query is used, so that the key goes to no other host.
        following = dict(parse_qsl(urlsplit(reply.get("next_url") or "").query))
        following.pop("apiKey", None)
        return list(reply["results"]), following

    def chain(self, rows: list[Any], name: str, now: int) -> Chain:
        self.is_indicative = self.request.delayed
        return self.read(rows, self._quote, name, now)

    def _quote(self, row: Any) -> _Quote | Reason:
        if row["details"].get("shares_per_contract", 100) != 100:
            return Reason.ADJUSTED_CONTRACT
        if not (quote := row.get("last_quote")) or not quote.get("last_updated"):
            return Reason.NO_QUOTE
        self.is_indicative |= quote.get("timeframe") == "DELAYED"
        asset = row.get("underlying_asset") or {}
        # Shares are a plan of their own, and a delayed spot would mislead beside live quotes.
        is_in_step = asset.get("timeframe") == quote.get("timeframe")
        spot = amount(asset.get("price", asset.get("value"))) if is_in_step else 0
        bid, ask, bid_size, ask_size = (amount(quote.get(x)) for x in ("bid", "ask", "bid_size", "ask_size"))
        interest = amount(row["open_interest"]) if "open_interest" in row else None
        time = micros(quote["last_updated"] // 1_000_000)
        return _Quote(
            str(row["details"]["ticker"]), time, bid, ask, bid_size, ask_size, spot or None, interest
        )


class ThetaData(_Preset):
    _NO_DATA = 472
    # Of its conditions, those of a quote that is halted, indicative or not firm
    _NOT_FIRM = frozenset({2, 11, *range(17, 22), 27, 28, 35, 36, 37, 66, 67, 68, 70, 71})

    def __init__(self, request: Request) -> None:
        super().__init__(request, "ThetaData", 600, "http://127.0.0.1:25503")
        self.url = self.url.removesuffix("/v3")

    def ask(self, wire: Wire, name: str, cursor: Any) -> None:
        """A page is one root."""
        query = {"symbol": self.roots.of(name)[cursor or 0], "expiration": "*", "format": "csv"}
        wire.fetch("page", f"{self.url}/v3/option/snapshot/quote", query)

    def page(self, message: Message, name: str, cursor: Any) -> tuple[list[Any], Any]:
        text = "" if message.status == self._NO_DATA else message.body().decode("utf-8-sig")
        try:
            rows = list(csv.DictReader(io.StringIO(text, newline="")))
        except csv.Error:
            raise ValueError("not CSV") from None
        return rows, ((cursor or 0) + 1) % len(self.roots.of(name))

    def chain(self, rows: list[Any], name: str, now: int) -> Chain:
        def quote_of(row: Any) -> _Quote | Reason:
            if {int(row.get(f"{side}_condition") or 0) for side in ("bid", "ask")} & self._NOT_FIRM:
                return Reason.NOT_TRADING
            day, strike = date.fromisoformat(row["expiration"]), round(1_000 * amount(row["strike"]))
            symbol = f"{row['symbol']}{day:%y%m%d}{row['right'][0].upper()}{strike:08d}"
            sides = (amount(row[field]) for field in ("bid", "ask", "bid_size", "ask_size"))
            return _Quote(symbol, _instant(row["timestamp"], zone), *sides)

        zone = find_zone(self.request.reading.zone or "America/New_York")
        return self.read(rows, quote_of, name, now)


class AnyAddress(Poller):
    """Any file that the readers know. `{name}` is the underlying, and `${KEY}` a variable."""

    def __init__(self, request: Request) -> None:
        self._url = request.url or ""
        if any(not re.fullmatch(r"[\w-]+:.*", header, re.ASCII) for header in request.headers):
            raise InputError("--header should look like 'Authorization: Bearer ${MY_KEY}'")
        keys = _VARIABLE.findall(" ".join([self._url, *request.headers]))
        super().__init__(request, "the server", 60, tuple(keys))

    def ask(self, wire: Wire, name: str, cursor: Any) -> None:
        pairs = (header.partition(":") for header in self.request.headers)
        headers = {
            field: _VARIABLE.sub(lambda found: key(found[1]), text.strip()) for field, _, text in pairs
        }
        url = _VARIABLE.sub(lambda found: quote(key(found[1]), safe=""), self._url)
        wire.fetch("page", url.replace("{name}", name), None, headers)

    def page(self, message: Message, name: str, cursor: Any) -> tuple[list[Any], Any]:
        return [message.body()], None

    def chain(self, rows: list[Any], name: str, now: int) -> Chain:
        with tempfile.TemporaryDirectory(prefix="volstream-poll-") as folder:
            path = Path(folder, "reply")
            path.write_bytes(rows[0])
            try:
                return read_chain(path, name, options=self.request.reading)
            except InputError as error:
                if "states no quote time" not in str(error):
                    raise InputError(str(error).replace(str(path), "the reply")) from None
            return read_chain(path, name, from_micros(now), options=self.request.reading)


def _instant(text: str, zone: ZoneInfo = _NEW_YORK) -> int:
    time = datetime.fromisoformat(text)
    return to_micros(time if time.tzinfo else time.replace(tzinfo=zone))
