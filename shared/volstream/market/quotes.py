"""Quotes by columns, and the updates in which they arrive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.reasons import Reason

# The columns that tell how a contract trades, each with its mark for "unknown".
ACTIVITY: dict[str, np.generic] = {"open_interest": np.float64(np.nan), "traded_at": np.int64(0)}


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
    open_interest: FloatArray = field(default_factory=lambda: np.empty(0))  # NaN if unknown
    traded_at: IntArray = field(default_factory=lambda: np.empty(0, np.int64))  # the last trade; 0 if unknown

    def __post_init__(self) -> None:
        # A caller that knows only the first nine columns leaves these out, or leaves those of other rows.
        for name, unknown in ACTIVITY.items():
            if len(getattr(self, name)) != len(self.strike):
                object.__setattr__(self, name, np.full(len(self.strike), unknown))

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
        open_interest: ArrayLike = np.nan,
        traded_at: ArrayLike = 0,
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
            open_interest=column(open_interest, np.float64),
            traded_at=column(traded_at, np.int64),
        )

    @classmethod
    def join(cls, parts: Sequence["Quotes"]) -> Self:
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in COLUMNS))

    def take(self, rows: IntArray | BoolArray | slice) -> Self:
        return type(self)(*(getattr(self, name)[rows] for name in COLUMNS))

    def equals(self, other: "Quotes") -> bool:
        pairs = ((getattr(self, name), getattr(other, name)) for name in COLUMNS)
        return all(own is its or np.array_equal(own, its, equal_nan=True) for own, its in pairs)

    def knows(self, name: str) -> BoolArray:
        """The rows that have a value in this column of `ACTIVITY`."""
        return self.open_interest >= 0 if name == "open_interest" else self.traded_at > 0

    def known_activity(self) -> list[str]:
        """The columns of `ACTIVITY` in which some row has a value."""
        return [name for name in ACTIVITY if self.knows(name).any()]

    def __len__(self) -> int:
        return len(self.strike)


COLUMNS = tuple(each.name for each in fields(Quotes))
TERMS = frozenset({"american", "separate_futures", "simulated", "dividends", "market", "indicative"})


@dataclass(frozen=True, slots=True)
class Dividend:
    ex_time: datetime
    amount: float
    implied: bool = False  # the amount comes from the quotes
    error: float = 0.0  # one standard error of an implied amount
    date_implied: bool = False  # so does the date

    @property
    def source(self) -> str:
        return (
            "date and amount implied" if self.date_implied else "amount implied" if self.implied else "given"
        )


@dataclass(frozen=True, slots=True)
class Terms:
    """What holds for every option on an underlying.

    In an update, `Terms(...)` states them all, and `Terms.only(...)` leaves the rest as they stand.
    """

    american: bool = False
    separate_futures: bool = False  # each expiry has its own future (VIX), so calendar order does not apply
    simulated: bool = False
    dividends: tuple[Dividend, ...] = ()
    market: str | None = None  # whose sessions it keeps, such as "us-equity". None leaves that to its name
    indicative: bool = False  # the quotes are delayed or derived, so that nobody can trade at them
    stated: frozenset[str] = field(default=TERMS, compare=False, repr=False)  # the others read as defaults

    def __post_init__(self) -> None:
        if self.stated is not TERMS:  # a value that `replace` has put in is stated too
            given = {name for name in TERMS if getattr(self, name)}
            object.__setattr__(self, "stated", frozenset(given.union(self.stated)))

    @classmethod
    def only(cls, **terms: Any) -> Self:
        return cls(**terms, stated=frozenset(terms))

    def over(self, standing: "Terms") -> "Terms":
        """These terms where they are stated, and otherwise the standing ones."""
        if not self.stated:
            return standing
        own = {name: getattr(self, name) for name in self.stated}
        return replace(standing, **own, stated=standing.stated | self.stated)


NO_TERMS = Terms.only()


@dataclass(frozen=True, slots=True, eq=False)
class Update:
    """What a feed says of one underlying at one instant. Rows come in any order; a later one wins."""

    underlying: str
    time: datetime
    quotes: Quotes
    spot: float | None = None
    terms: Terms = NO_TERMS
    full_picture: bool = False  # it replaces the book, rather than amending it
    dropped: Mapping[Reason, int] = field(default_factory=dict)  # rows that the source could not use
    # An update that sums up many may give each spot that they stated, with its time, oldest first.
    spots: tuple[IntArray, FloatArray] | None = None
