"""The message of the status topic."""

from typing import Literal

from pydantic import AwareDatetime, Field

from volstream.surface.document import Document


class StatusMessage(Document):
    """Whether the latest snapshot gave a surface. Sent on failure, and when surfaces start or resume."""

    version: Literal[1] = 1
    underlying: str
    time: AwareDatetime = Field(description="Event time of the snapshot")
    made_at: AwareDatetime
    model: str
    simulated: bool = False
    ok: bool
    reason: str | None = Field(None, description="fit_failed or arbitrage_in_fit")
    cause: str | None = Field(None, description="The reason in words")
    failures: int = Field(0, description="Snapshots in a row that gave no surface")
    surface_time: AwareDatetime | None = Field(None, description="Event time of the surface that stands")
