"""The message of the state topic that a calibrator writes."""

from typing import Literal

from pydantic import AwareDatetime, Field

from volstream.alerts.life_cycle import Watchlist
from volstream.messages.status import BreakDocument
from volstream.surface.document import Document, SurfaceDocument


class CalibratorCheckpoint(Document):
    """All that a calibrator needs to go on exactly as it would have."""

    version: Literal[1] = 1
    underlying: str
    time: AwareDatetime | None = Field(description="Event time of the last snapshot taken")
    model: str
    failures: int = Field(ge=0, description="Snapshots in a row that gave no surface")
    surface: SurfaceDocument | None = Field(description="The last one published, and the next prior")
    tracker: str | None = Field(description="The filter's particles and parameters, in its own format")
    alerts: Watchlist
    last_break: BreakDocument | None = Field(None, description="The last that `status` has named")
    watch: str | None = Field(None, description="With economy: the chain and its prices, in their own format")
