"""What an operator may set about the filter."""

from pydantic import BaseModel, ConfigDict, Field

MOST_PARTICLES = 20_000


class FilterSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    particles: int = Field(500, ge=50, le=MOST_PARTICLES)
    guide: bool = Field(True, description="Let the filter move and loosen the prior of the next fit")
    leverage: bool = Field(True, description="Let returns move the variance. False gives the papers' model")
    renew_seconds: float = Field(
        900.0, ge=0, description="Event time between renewals of each model's parameters; 0 for never"
    )
    disagreement: float = Field(
        2.0, gt=1, description="The ratio between the vols of returns and of options that is signalled"
    )
