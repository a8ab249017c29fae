"""A quicker reader for the usual record of quotes, at less than half the cost of pydantic's.

`QuotesMessage` defines the topic. This takes only a part of what that does, with the same result, and leaves
the rest to it: listed dividends, unknown fields, unusual spellings, and every error.
"""

import re
from datetime import datetime
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal

from msgspec import UNSET, Meta, MsgspecError, Struct, UnsetType, field
from msgspec.json import Decoder

from volstream.market.book import MAX_EXPIRIES
from volstream.market.quotes import Terms
from volstream.messages.market import COUNT_LIMIT, NAME_PATTERN, Exercise, stated_terms

MAX_PARTS = 10_000
_RFC_3339 = re.compile(
    r"\d{4}-\d\d-\d\dT([01]\d|2[0-3]):\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:[0-5]\d)", flags=re.ASCII
)

_Name = Annotated[str, Meta(pattern=rf"^{NAME_PATTERN}\Z")]
_Numbers = list[float | None]
_Count = Annotated[int, Meta(ge=0, lt=COUNT_LIMIT)]


class _Instant(datetime):
    """Not a plain `datetime`, whose nanoseconds msgspec would round where pydantic cuts them off."""


class _Part(Struct, forbid_unknown_fields=True, kw_only=True, gc=False):
    """Holds no cycle, so the garbage collector can pass it by."""


class QuickExpiry(_Part):
    expiry: _Instant
    strike: list[float]
    right: list[Literal["C", "P"]]
    bid: _Numbers
    ask: _Numbers
    bid_size: _Numbers | None = None
    ask_size: _Numbers | None = None
    forward: float | _Numbers | None = None
    age_micros: list[_Count] | None = None
    open_interest: _Numbers | None = None
    traded_at_micros: list[_Count | None] | None = None


class QuickQuotes(_Part):
    version: Literal[1]
    underlying: _Name
    time: _Instant
    expiries: Annotated[list[QuickExpiry], Meta(max_length=MAX_EXPIRIES)]
    made_at: _Instant | None = None
    stated_simulated: bool | UnsetType = field(default=UNSET, name="simulated")
    stated_exercise: Exercise | UnsetType = field(default=UNSET, name="exercise")
    stated_separate_futures: bool | UnsetType = field(default=UNSET, name="separate_futures")
    stated_dividends: tuple[()] | UnsetType = field(default=UNSET, name="dividends")
    stated_market: _Name | UnsetType | None = field(default=UNSET, name="market")
    stated_indicative: bool | UnsetType = field(default=UNSET, name="indicative")
    spot: float | None = None
    full_picture: bool = False
    part: Annotated[int, Meta(ge=1, le=MAX_PARTS)] = 1
    parts: Annotated[int, Meta(ge=1, le=MAX_PARTS)] = 1
    cut: bool | None = None
    replayed: bool = False
    dropped: ClassVar[None] = None

    def terms(self) -> Terms:
        return _terms(
            self.stated_market,
            self.stated_indicative,
            self.stated_exercise,
            self.stated_separate_futures,
            self.stated_simulated,
            self.stated_dividends,
        )

    @property
    def exercise(self) -> Exercise:
        return self.stated_exercise or "european"

    @property
    def separate_futures(self) -> bool:
        return self.terms().separate_futures

    @property
    def market(self) -> str | None:
        return self.terms().market

    @property
    def indicative(self) -> bool:
        return self.terms().indicative

    @property
    def simulated(self) -> bool:
        return self.terms().simulated


@lru_cache(maxsize=1024)  # there are few ways to state them
def _terms(market: str | UnsetType | None, indicative: bool | UnsetType, *fields: Any) -> Terms:
    terms = stated_terms(*(None if each is UNSET else each for each in fields))
    later = {"market": market, "indicative": indicative}
    return Terms.only(**{name: value for name, value in later.items() if value is not UNSET}).over(terms)


@lru_cache(maxsize=4096)  # every record names the same expiries
def _instant(kind: type[_Instant], text: str) -> _Instant:
    if not _RFC_3339.fullmatch(text):
        raise ValueError("not the usual spelling")
    return kind.fromisoformat(text)


_DECODER = Decoder(QuickQuotes, dec_hook=_instant)


def quick_decode(record: bytes) -> QuickQuotes | None:
    try:
        return _DECODER.decode(record)
    except (MsgspecError, UnicodeError, RecursionError):
        return None
