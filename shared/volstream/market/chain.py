"""The book of one underlying at one instant."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from volstream.market.clock import from_micros
from volstream.market.conventions import Convention
from volstream.market.level import Level
from volstream.market.quotes import Quotes, Terms
from volstream.market.reasons import Reason


@dataclass(frozen=True, slots=True, eq=False)
class Chain:
    """Each live contract once, sorted by expiry, then strike, then put before call.

    Strikes are positive, and prices are positive or NaN. `Book` makes chains, and sees to all that.
    """

    underlying: str
    time: datetime
    quotes: Quotes
    spot: float | None = None
    terms: Terms = field(default_factory=Terms)
    dropped: Mapping[Reason, int] = field(default_factory=dict)  # rows that did not reach the chain
    notes: tuple[str, ...] = ()  # how the source was read: its format, quote time, conventions and warnings
    convention: Convention | None = None  # that by which a file was read
    level: Level | None = None  # where the market stood when each quote was made

    @property
    def expiries(self) -> tuple[datetime, ...]:
        return tuple(from_micros(expiry) for expiry in np.unique(self.quotes.expiry))

    def __len__(self) -> int:
        return len(self.quotes)

    def __repr__(self) -> str:
        return f"Chain({self.underlying!r}, {self.time.isoformat()}, {len(self)} contracts)"
