"""The settings of the Deribit feed."""

from pydantic import BaseModel, ConfigDict, Field


class DeribitSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    deribit_url: str = Field("wss://www.deribit.com/ws/api/v2", pattern=r"^wss?://")
    batch_seconds: float = Field(0.25, gt=0, le=60, description="How long quotes gather before they are sent")
    heartbeat_seconds: int = Field(10, ge=10, le=3_600, description="The venue allows no less than 10")
    silence_seconds: float = Field(30.0, gt=0, le=86_400, description="Without a frame or a reply, reconnect")
    request_gap_seconds: float = Field(
        0.4, gt=0, le=10, description="The venue allows 3.3 subscribes a second"
    )
