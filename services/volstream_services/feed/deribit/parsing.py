"""Deribit's names and prices, as contracts and quotes. Knows nothing of sockets."""

import math
import re
from collections import Counter
from datetime import UTC, datetime
from typing import Annotated, Any, NamedTuple

from pydantic import AliasChoices, BaseModel, Field, ValidationError

from volstream.market.clock import MICROS_PER_SECOND, from_micros, to_micros
from volstream.market.quotes import Quotes, Update
from volstream.market.reasons import Reason

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_NAME = re.compile(r"(\w{1,24})-(\d{1,2})([A-Z]{3})(\d\d)-(\d{1,12}(?:d\d{1,12})?)-([CP])", re.ASCII)
_SETTLEMENT_HOUR = 8
# One such ticker would give its time to the whole batch, and have it refused.
_MAX_AHEAD = 1_800 * MICROS_PER_SECOND

Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Contract(NamedTuple):
    expiry: int
    strike: float
    is_call: bool


def contract_of(name: object, underlying: str) -> Contract | None:
    """From a name like BTC-7FEB25-106000-P. None if it is not that of an option on `underlying`."""
    found = _NAME.fullmatch(name) if isinstance(name, str) else None
    if found is None or found[1] != underlying:
        return None
    try:
        month = _MONTHS.index(found[3]) + 1
        expiry = datetime(2000 + int(found[4]), month, int(found[2]), _SETTLEMENT_HOUR, tzinfo=UTC)
    except ValueError:
        return None
    return Contract(to_micros(expiry), float(found[5].replace("d", ".")), found[6] == "C")


def currency_of(underlying: str) -> str:
    """That under which the venue lists the options: BTC for BTC, but USDC for SOL_USDC."""
    return underlying.rpartition("_")[2]


class _Ticker(BaseModel):
    """A ticker, or a row of the book summary, which names the same things differently."""

    timestamp: int = Field(validation_alias=AliasChoices("timestamp", "creation_timestamp"), gt=10**12)
    state: str = "open"
    bid: Amount | None = Field(None, validation_alias=AliasChoices("best_bid_price", "bid_price"))
    ask: Amount | None = Field(None, validation_alias=AliasChoices("best_ask_price", "ask_price"))
    best_bid_amount: Amount | None = None
    best_ask_amount: Amount | None = None
    underlying_price: float = Field(gt=0, allow_inf_nan=False)
    index: Amount | None = Field(
        None, validation_alias=AliasChoices("index_price", "estimated_delivery_price")
    )


class _Row(NamedTuple):
    """In the order of the arguments of `Quotes.of`."""

    bid: float
    ask: float
    quoted_at: int
    bid_size: float = math.nan
    ask_size: float = math.nan
    forward: float = math.nan


class Batch:
    """Gathers the newest quote of each contract, until they are taken as one update."""

    def __init__(self, underlying: str) -> None:
        self._underlying, self._in_coin = underlying, "_" not in underlying
        self._rows: dict[Contract, _Row] = {}
        self._dropped: Counter[Reason] = Counter()
        self._time = 0  # of the newest ticker
        self._spot: float | None = None

    def add(self, data: Any, now: datetime) -> None:
        name = data.get("instrument_name") if isinstance(data, dict) else None
        contract = contract_of(name, self._underlying)
        if contract is None:
            # Linear options on many underlyings share one currency.
            is_another = isinstance(name, str) and not name.startswith(f"{self._underlying}-")
            self._dropped[Reason.UNREADABLE_ROW] += not is_another
            return
        try:
            ticker = _Ticker.model_validate(data)
        except ValidationError:
            self._dropped[Reason.UNREADABLE_ROW] += 1
            return
        time = 1_000 * ticker.timestamp
        if time > to_micros(now) + _MAX_AHEAD:
            self._dropped[Reason.FUTURE_TIME] += 1
        elif contract in self._rows and time < self._rows[contract].quoted_at:
            self._dropped[Reason.LATE] += 1
        else:
            self._rows[contract] = self._row(ticker, time)
            if time >= self._time or not self._spot:
                self._spot = ticker.index
            self._time = max(self._time, time)

    def _row(self, ticker: _Ticker, time: int) -> _Row:
        if ticker.state != "open":
            self._dropped[Reason.NOT_TRADING] += 1
            return _Row(0, 0, time)
        unit = ticker.underlying_price if self._in_coin else 1.0
        bid, ask = unit * (ticker.bid or 0), unit * (ticker.ask or 0)
        sizes = ticker.best_bid_amount or math.nan, ticker.best_ask_amount or math.nan
        return _Row(bid, ask, time, *sizes, ticker.underlying_price)

    def withdraw(self, contract: Contract) -> None:
        if 0 < self._time < contract.expiry:
            self._rows[contract] = _Row(0, 0, self._time)

    def count_unreadable(self) -> None:
        self._dropped[Reason.UNREADABLE_ROW] += 1

    def take(self, full_picture: bool = False) -> Update | None:
        if not self._rows:
            return None
        expiry, strike, is_call = zip(*self._rows, strict=True)
        bid, ask, quoted_at, *others = zip(*self._rows.values(), strict=True)
        quotes = Quotes.of(expiry, strike, is_call, bid, ask, quoted_at, *others)
        time, dropped = from_micros(max(quoted_at)), dict(+self._dropped)
        self._rows, self._dropped, self._time = {}, Counter(), max(quoted_at)
        return Update(self._underlying, time, quotes, self._spot, full_picture=full_picture, dropped=dropped)
