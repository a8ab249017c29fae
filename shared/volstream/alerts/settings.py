"""What is worth an alert, and how many may be raised."""

from pydantic import BaseModel, ConfigDict, Field


class AlertSettings(BaseModel):
    """Money is in the strike's currency for one option, like the prices."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    fee: float = Field(0.0, ge=0, description="Paid on each option bought or sold")
    min_edge: float = Field(0.0, ge=0, description="After fees")
    min_size: float = Field(0.0, ge=0, description="On every leg. A quote that shows no size passes")
    standard_errors: float = Field(3.0, gt=0, description="By which a quote must clear its fair value")
    rate_margin: float = Field(0.02, ge=0, le=1, description="How far rates and carry may be off, a year")
    persistence_seconds: float = Field(0.0, ge=0, le=1e7, description="Event time before an alert opens")
    material_change: float = Field(0.25, ge=0, description="The relative change of edge that is an update")
    max_burst: int = Field(50, ge=0, description="Alerts that one snapshot may open")
    max_open: int = Field(200, ge=0, le=5000, description="Alerts that one underlying may have open")
