"""What an alert says."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from pydantic import AwareDatetime, Field

from volstream.surface.document import Document

Kind = Literal["arbitrage", "rich", "cheap", "regime"]
Strategy = Literal["vertical", "butterfly", "box", "calendar"]
State = Literal["open", "update", "close"]
Outcome = Literal["quote_moved", "surface_moved", "expired", "withdrawn", "ended"]


class Leg(Document):
    expiry: AwareDatetime
    strike: float
    right: Literal["C", "P"]
    quantity: float = Field(description="Above zero to buy, below zero to sell")
    price: float = Field(description="The ask of a leg to buy, or the bid of a leg to sell")
    size: float | None = Field(None, description="Shown at that price")
    quoted_at: AwareDatetime | None = Field(None, description="When the quote was made")


class Alert(Document):
    kind: Kind
    strategy: Strategy | None = Field(None, description="Of an arbitrage")
    signal: str | None = Field(None, description="Of a regime alert: what the filter sees")
    edge: float = Field(
        description="Profit on the legs after fees, in the strike's currency; for regime, a vol"
    )
    legs: tuple[Leg, ...] = ()
    fair_value: float | None = Field(None, description="Of a rich or cheap quote: what the others imply")
    error: float | None = Field(None, description="One standard error of the fair value")
    quoted_vol: float | None = Field(None, description="The implied vol of the leg's price")
    fair_vol: float | None = Field(None, description="The implied vol of the fair value")
    detail: str = Field(description="One line for a person")
    doubt: str | None = Field(
        None, description="Why this is probably bad data and no trade. Later releases may add reasons"
    )
    suspect_leg: int | None = Field(None, description="The index of the leg that is probably wrong")
    lots: tuple[int, ...] = Field((), description="The trade in whole lots of each leg; below zero to sell")
    size: float | None = Field(None, description="How many times the sizes shown allow those lots")
    profit: float | None = Field(
        None, description="In money after fees: at that size, or on those lots once if there is no size"
    )
    multiplier: float | None = Field(None, description="Units of the underlying in one lot")
    currency: str | None = Field(None, description="Of the prices and the profit")
    surface_value: float | None = Field(None, description="Of the suspect leg, on the published surface")
    vol_edge: float | None = Field(None, description="The edge as a change in the suspect leg's vol")
    seen_at: AwareDatetime | None = Field(None, description="Event time at which these prices stood")

    @property
    def rank(self) -> tuple[bool, float]:
        """Sorts the undoubted first, and then the largest edge."""
        return self.doubt is not None, -self.edge


class Finding(NamedTuple):
    """An alert in terms of a chain's rows."""

    edge: float
    kind: Kind
    strategy: Strategy | None
    rows: tuple[int, ...]  # those to sell come first
    quantities: tuple[float, ...]
    doubt: str | None = None

    @property
    def rank(self) -> tuple[bool, float]:
        return self.doubt is not None, -self.edge


class Candidates(NamedTuple):
    """Largest edge first. Each is priced only when it is asked for, and may then turn out not to pay."""

    findings: Iterator[Finding | None]
    total: int


class Found(NamedTuple):
    findings: list[Finding]  # by rank
    left_off: int  # those beyond the limit
