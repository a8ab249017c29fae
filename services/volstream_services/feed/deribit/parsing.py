"""Deribit's names and prices, as contracts and quotes. Knows nothing of sockets."""

import math
from datetime import UTC, datetime, time
from functools import lru_cache
from typing import Annotated, Any

from pydantic import AliasChoices, BaseModel, Field

from volstream.errors import InputError
from volstream.market.clock import to_micros
from volstream.market.files.symbols import parse_symbol
from volstream.market.reasons import Reason
from volstream_services.feed.live import Batch, Contract, Row

_SETTLEMENT_HOUR = 8
_LONGEST_NAME = 64

Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


def contract_of(name: object, underlying: str) -> Contract | None:
    """From a name like BTC-7FEB25-106000-P. None if it is not that of an option on `underlying`."""
    return _contract(name, underlying) if isinstance(name, str) and len(name) <= _LONGEST_NAME else None


@lru_cache(maxsize=1 << 16)  # every ticker repeats its name
def _contract(name: str, underlying: str) -> Contract | None:
    try:
        symbol = parse_symbol(name)
    except InputError:
        return None
    if symbol is None or symbol.root != underlying or symbol.day is None or symbol.strike is None:
        return None
    expiry = datetime.combine(symbol.day, time(_SETTLEMENT_HOUR), UTC)
    return Contract(to_micros(expiry), symbol.strike, symbol.is_call)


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


def read_ticker(data: Any, underlying: str, batch: Batch, now: int) -> None:
    name = data["instrument_name"]
    contract = contract_of(name, underlying)
    if contract is None:
        if name.startswith(f"{underlying}-"):  # linear options on many underlyings share one currency
            batch.count(Reason.UNREADABLE_ROW)
        return
    ticker = _Ticker.model_validate(data)
    time = 1_000 * ticker.timestamp
    if ticker.state == "open":
        unit = 1.0 if "_" in underlying else ticker.underlying_price
        sizes = ticker.best_bid_amount or math.nan, ticker.best_ask_amount or math.nan
        row = Row(unit * (ticker.bid or 0), unit * (ticker.ask or 0), time, *sizes, ticker.underlying_price)
    else:
        batch.count(Reason.NOT_TRADING)
        row = Row(0, 0, time)
    batch.put(contract, row, now, ticker.index)
