"""Quotes by columns, and the updates in which they arrive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.reasons import Reason


@dataclass(frozen=True, slots=True, eq=False)
class Quotes:
    """One row for each contract. Prices are in the strike's currency, and NaN means absent."""

    expiry: IntArray  # the settlement instant, in microseconds
    strike: FloatArray
    is_call: BoolArray
    bid: FloatArray
    ask: FloatArray
    bid_size: FloatArray
    ask_size: FloatArray
    forward: FloatArray  # the venue's own forward, where it gives one
    quoted_at: IntArray  # microseconds

    @classmethod
    def of(
        cls,
        expiry: ArrayLike,
        strike: ArrayLike,
        is_call: ArrayLike,
        bid: ArrayLike,
        ask: ArrayLike,
        quoted_at: ArrayLike,
        bid_size: ArrayLike = np.nan,
        ask_size: ArrayLike = np.nan,
        forward: ArrayLike = np.nan,
    ) -> Self:
        """Build from arrays or scalars. A price of zero becomes absent."""
        shape = np.shape(strike)

        def column(values: ArrayLike, dtype: type) -> np.ndarray:
            return np.full(shape, np.asarray(values, dtype=dtype))

        def price(values: ArrayLike) -> FloatArray:
            prices = column(values, np.float64)
            prices[prices == 0] = np.nan
            return prices

        return cls(
            expiry=column(expiry, np.int64),
            strike=column(strike, np.float64),
            is_call=column(is_call, np.bool_),
            bid=price(bid),
            ask=price(ask),
            bid_size=column(bid_size, np.float64),
            ask_size=column(ask_size, np.float64),
            forward=price(forward),
            quoted_at=column(quoted_at, np.int64),
        )

    @classmethod
    def join(cls, parts: Sequence["Quotes"]) -> Self:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def take(self, rows: IntArray | BoolArray | slice) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def equals(self, other: "Quotes") -> bool:
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def __len__(self) -> int:
        return len(self.strike)


@dataclass(frozen=True, slots=True)
class Dividend:
    ex_time: datetime
    amount: float
    implied: bool = False  # the amount comes from the quotes
    error: float = 0.0  # one standard error of an implied amount
    date_implied: bool = False  # so does the date


@dataclass(frozen=True, slots=True)
class Terms:
    """What holds for every option on an underlying."""

    american: bool = False
    separate_futures: bool = False  # each expiry has its own future (VIX), so calendar order does not apply
    simulated: bool = False
    dividends: tuple[Dividend, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Update:
    """What a feed says of one underlying at one instant. Rows come in any order; a later one wins."""

    underlying: str
    time: datetime
    quotes: Quotes
    spot: float | None = None
    terms: Terms = field(default_factory=Terms)
    full_picture: bool = False  # it replaces the book, rather than amending it
    dropped: Mapping[Reason, int] = field(default_factory=dict)  # rows that the source could not use
