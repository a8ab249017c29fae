"""The filter topic: what returns and options together say of the variance now."""

import math
from datetime import datetime
from typing import Self

from pydantic import AwareDatetime, Field

from volstream.filtering.forecast import Forecast
from volstream.filtering.reading import Reading
from volstream.messages.header import CalibratorHeader


class FilterMessage(CalibratorHeader):
    """Variances are annual, and on the options' scale."""

    variance: float = Field(description="Instantaneous variance, given returns and options")
    variance_low: float = Field(description="The lower end of its 90 % band")
    variance_high: float = Field(description="The upper end of its 90 % band")
    vol: float = Field(description="The root of `variance`")
    implied_variance: float | None = Field(description="The surface's, at the money and about a week out")
    realised_variance: float = Field(description="Instantaneous variance, given returns alone")
    effective_sample_size: float = Field(description="Before any resampling")
    particles: int
    high_regime_probability: float = Field(description="From the two-state filter")
    log_return: float | None = Field(description="Of the forward, since it last moved")
    surprise: float = Field(description="The size of that return, in predicted standard deviations")
    variance_ratio: float = Field(description="The factor by which the returns moved the prior's level")
    looseness: float = Field(description="The factor by which surprise divided the prior's weight")
    signals: list[str] = Field(description="The conditions for a regime alert that hold now")
    parameters: dict[str, dict[str, float]] = Field(description="Those in use, under `vgsa` and `vg_markov`")
    parameters_time: AwareDatetime | None = Field(description="When either was last fitted to the options")
    ssr: float | None = Field(None, description="The skew-stickiness ratio, as learned")
    forecasts: dict[str, Forecast] = Field(default_factory=dict, description="Under `day` and `week`")

    @classmethod
    def of(cls, reading: Reading, model: str, made_at: datetime, simulated: bool = False) -> Self:
        added = {"model": model, "made_at": made_at, "simulated": simulated}
        derived = {"vol": math.sqrt(reading.variance), "signals": [each.name for each in reading.signals]}
        return cls.model_validate(vars(reading) | added | derived)
