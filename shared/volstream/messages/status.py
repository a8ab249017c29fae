"""The message of the status topic."""

from typing import Self

from pydantic import AwareDatetime, Field

from volstream.market.level import Break, BreakKind
from volstream.messages.header import CalibratorHeader
from volstream.surface.document import Document, Positive


class BreakDocument(Document):
    """A jump of the market's level, or the loss of all its quotes."""

    kind: BreakKind
    time: AwareDatetime = Field(description="Of the first quote after it")
    move: float = Field(0.0, gt=-700, lt=700, description="The log of the new level over the old")
    ratio: Positive = Field(1.0, description="Of a split: new shares for each old one")
    settled: bool = Field(True, description="Until then no alert is raised")
    interrupted: bool = Field(True, description="False for a mere step between whole pictures of the market")

    @classmethod
    def of(cls, found: Break) -> Self:
        return cls.model_validate(found, from_attributes=True)

    def to_break(self) -> Break:
        return Break(**dict(self))


class StatusMessage(CalibratorHeader):
    """Whether the latest snapshot gave a surface.

    Sent on failure, when surfaces start or resume, and when a break in the market begins or settles.
    """

    ok: bool
    reason: str | None = Field(
        None,
        description="fit_failed, arbitrage_in_fit or retired; or, even if ok, gap, halt, split or withdrawn",
    )
    cause: str | None = Field(None, description="The reason in words")
    failures: int = Field(0, description="Snapshots in a row that gave no surface")
    surface_time: AwareDatetime | None = Field(None, description="Event time of the surface that stands")
    last_break: BreakDocument | None = Field(
        None, description="The one under way, or else the last there was"
    )
