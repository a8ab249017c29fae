"""The settings of the snapshot service."""

from pydantic import BaseModel, ConfigDict, Field

from volstream.market.book import MAX_CONTRACTS

_YEAR = 365 * 86_400


class SnapshotSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    interval_seconds: float = Field(1.0, ge=0.001, le=_YEAR, description="Event time between snapshots")
    key_frame_seconds: float = Field(
        60.0, ge=0.001, le=_YEAR, description="With economy: event time between the snapshots that are kept"
    )
    stale_after_seconds: float = Field(
        1800.0, gt=0, le=_YEAR, description="A quote this much older than the book's newest is stale"
    )
    max_late_seconds: float = Field(
        60.0, ge=0, le=_YEAR, description="A record this much older than the book is dropped whole"
    )
    max_jump_seconds: float = Field(
        60.0, gt=0, le=_YEAR, description="A longer step in time waits for the next record to bear it out"
    )
    max_ahead_seconds: float = Field(
        1800.0, gt=0, le=100 * _YEAR, description="A live record this far ahead of the clock is refused"
    )
    max_contracts: int = Field(MAX_CONTRACTS, ge=1, le=MAX_CONTRACTS, description="In one book")
