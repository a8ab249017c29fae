"""The `[calibrate]` section of the settings."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from volstream.alerts.settings import AlertSettings
from volstream.filtering.settings import FilterSettings
from volstream.market.conventions import load_conventions


class CalibratorSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    model: str = "lvg"
    options: dict[str, float | str] = Field(default_factory=dict, description="For the model's method")
    on_arbitrage: Literal["auto", "hold", "flag"] = Field(
        "auto",
        description="Hold back a fit that has arbitrage, or publish it as untrusted. "
        "auto flags only the models whose formula cannot rule arbitrage out",
    )
    market: str | None = Field(None, description="For underlyings whose quotes and name give none")
    use_filter: bool = True
    publish_share: float = Field(
        0.25, ge=0, le=100, description="With economy: of its spread, by which a price moves to be published"
    )
    heartbeat_seconds: float = Field(
        20.0, gt=0, le=86_400, description="With economy: the longest event time between surfaces"
    )
    filter: FilterSettings = Field(default_factory=FilterSettings)
    alerts: AlertSettings = Field(default_factory=AlertSettings)

    @field_validator("market")
    @classmethod
    def _is_shipped(cls, market: str | None) -> str | None:
        if market and market not in (markets := load_conventions().markets):
            raise ValueError(f"choose from {', '.join(markets)}")
        return market
