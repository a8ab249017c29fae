"""How noisy the surface's short-dated variance is, and how fast the true one moves, learned from surprises.

Neither follows from a smile. A well-tuned filter's surprises have unit variance and no correlation. If they
are too large, both grow. If one follows another in sign the filter lags, so weight passes from the noise to
the pace, and the other way if they alternate.
"""

import math
from typing import Self

from pydantic import Field, NonNegativeFloat, PositiveFloat

from volstream.filtering.stored import Stored

FIRST_ERROR = 0.02
_ERROR_RANGE, _PACE_RANGE = (0.002, 0.4), (0.02, 50.0)
_FIRST_COUNT, _MEMORY = 5.0, 40.0  # in surfaces
_LARGEST_SURPRISE = 3.0
_WHITENING = 2.0
_STUDENT = 1.1  # Student's 95 % quantile is about 1 + this / degrees times the normal's
_STRESS_MEMORY, _STRESS_SHARE, _LARGEST_STRESS = 4.0, 0.6, 25.0


class Pace(Stored):
    """The variance of the activity's own shocks, over that which the options' parameters give."""

    value: PositiveFloat = 1.0
    count: float = Field(_FIRST_COUNT, ge=1)
    recent: NonNegativeFloat = 1.0  # the mean squared surprise of the last few

    @property
    def stress(self) -> float:
        """It multiplies a forecast's variance: surprises come in runs, and a young estimate is unsure."""
        return (1 + _STRESS_SHARE * (self.recent - 1)) * (1 + _STUDENT / self.count) ** 2

    def growth(self, surprise: float) -> float:
        return 1 + (min(surprise**2, _LARGEST_SURPRISE**2) - 1) / (self.count + 1)

    def learn(self, surprise: float, lag: float = 1.0) -> Self:
        recent = self.recent + (min(surprise**2, _LARGEST_STRESS) - self.recent) / _STRESS_MEMORY
        value = min(max(self.value * self.growth(surprise) * lag, _PACE_RANGE[0]), _PACE_RANGE[1])
        return self.changed(value=value, count=min(self.count + 1, _MEMORY), recent=recent)


class Noise(Stored):
    """Errors and variances are of the log of the short-dated variance."""

    error: PositiveFloat = FIRST_ERROR  # of one surface
    pace: Pace = Pace()
    doubt: NonNegativeFloat = FIRST_ERROR**2  # the variance of the filter's estimate
    surprise: float = 0.0  # the last

    def learn(self, miss: float, diffusion: float) -> Self:
        """`miss` is against the prediction from the return, and `diffusion` what the pace has added since."""
        spread, noise = self.doubt + diffusion, self.error**2
        surprise = miss / math.sqrt(spread + noise)
        growth = self.pace.growth(surprise)
        lag = math.exp(_WHITENING * min(max(surprise * self.surprise, -2.0), 2.0) / (self.pace.count + 1))
        return self.changed(
            error=min(max(math.sqrt(noise * growth / lag), _ERROR_RANGE[0]), _ERROR_RANGE[1]),
            pace=self.pace.learn(surprise, lag),
            doubt=spread * noise / (spread + noise),
            surprise=surprise,
        )
