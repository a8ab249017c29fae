"""What the filter has to say after a fit."""

import math
from datetime import datetime
from typing import Literal

from pydantic import Field

from volstream.filtering.forecast import Forecast
from volstream.filtering.stored import Stored

SignalName = Literal["high_regime", "returns_above_options", "returns_below_options"]


class RegimeSignal(Stored):
    """A condition that holds now."""

    name: SignalName
    size: float  # a difference of vols
    text: str


class Reading(Stored):
    """Variances are annual, and on the options' scale. `FilterMessage` describes each field."""

    underlying: str
    time: datetime
    variance: float
    variance_low: float
    variance_high: float
    implied_variance: float | None
    realised_variance: float
    effective_sample_size: float
    particles: int
    high_regime_probability: float
    log_return: float | None
    surprise: float
    variance_ratio: float
    looseness: float
    signals: tuple[RegimeSignal, ...]
    parameters: dict[str, dict[str, float]]
    parameters_time: datetime | None
    ssr: float | None = None
    forecasts: dict[str, Forecast] = Field(default_factory=dict)

    def gauges(self) -> dict[str, float]:
        gauges = {
            "filtered_vol": math.sqrt(self.variance),
            "filtered_vol_low": math.sqrt(self.variance_low),
            "filtered_vol_high": math.sqrt(self.variance_high),
            "effective_sample_size": self.effective_sample_size,
            "high_regime_probability": self.high_regime_probability,
            "return_surprise": self.surprise,
        }
        if self.implied_variance is not None:
            gauges["implied_short_vol"] = math.sqrt(self.implied_variance)
        if self.ssr is not None:
            gauges["ssr"] = self.ssr
        return gauges
