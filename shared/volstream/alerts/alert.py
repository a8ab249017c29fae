"""What an alert says."""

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


class Finding(NamedTuple):
    """An alert in terms of a chain's rows."""

    edge: float
    kind: Kind
    strategy: Strategy | None
    rows: tuple[int, ...]  # those to sell come first
    quantities: tuple[float, ...]


class Found(NamedTuple):
    findings: list[Finding]  # largest edge first
    left_off: int  # those beyond the limit
