"""The message of the status topic."""

from pydantic import AwareDatetime, Field

from volstream.messages.header import CalibratorHeader


class StatusMessage(CalibratorHeader):
    """Whether the latest snapshot gave a surface. Sent on failure, and when surfaces start or resume."""

    ok: bool
    reason: str | None = Field(None, description="fit_failed or arbitrage_in_fit")
    cause: str | None = Field(None, description="The reason in words")
    failures: int = Field(0, description="Snapshots in a row that gave no surface")
    surface_time: AwareDatetime | None = Field(None, description="Event time of the surface that stands")
