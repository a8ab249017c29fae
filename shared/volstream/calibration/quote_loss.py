"""Weighted squared distance from the mids. A quote with no bid counts only when its ask is exceeded."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from volstream.arrays import BoolArray, FloatArray
from volstream.calibration.problem import Targets
from volstream.errors import FitError
from volstream.numerics.black import black_vega
from volstream.numerics.implied_vol import implied_deviations

WEIGHTINGS = ("spread", "vega", "price")

_VOL_POINT = 0.01
_BASIS_POINT = 1e-4
# A spread tighter than this share of the price is luck, and must not let one quote rule the fit.
_TIGHTEST_SHARE = 5e-3
# How far a mid lies from the fair value, in half-spreads.
MID_NOISE = 0.3


@dataclass(frozen=True, slots=True, eq=False)
class QuoteLoss:
    goal: FloatArray
    two_sided: BoolArray
    scale: FloatArray  # residual for each unit of price
    spread_loss: float  # what the true prices would score, given the spreads

    @classmethod
    def of(cls, targets: Targets, weighting: str = WEIGHTINGS[0]) -> Self:
        """Residuals are in half-spreads, in vol points, or in basis points of the forward."""
        two_sided = targets.bid > 0
        scale = np.sqrt(targets.weight) / _unit(targets, weighting)
        noise = (MID_NOISE * targets.half_spread * scale)[two_sided]
        return cls(np.where(two_sided, targets.mid, targets.ask), two_sided, scale, float(noise @ noise))

    def residuals(self, values: FloatArray) -> FloatArray:
        misses = (values - self.goal) * self.scale
        return np.where(self.two_sided, misses, np.maximum(misses, 0.0))

    def jacobian(self, values: FloatArray, slopes: FloatArray) -> FloatArray:
        """`slopes` are those of `values`, by quote and then by parameter."""
        return slopes * (self.scale * (self.two_sided | (values > self.goal)))[:, None]


def mid_vegas(targets: Targets) -> FloatArray:
    """d(time value) / d(vol) at each quote's own mid vol; zero where it has none."""
    root_years = np.repeat(np.sqrt(targets.years), np.diff(targets.starts))
    deviations = implied_deviations(targets.mid, targets.moneyness)
    return np.nan_to_num(black_vega(targets.moneyness, deviations) * root_years)


def _unit(targets: Targets, weighting: str) -> FloatArray:
    if weighting == "spread":
        return np.maximum(targets.half_spread, _TIGHTEST_SHARE * targets.mid)
    if weighting == "vega":
        # Vega vanishes in the wings, where a quote says no more than its spread allows.
        return np.maximum(targets.half_spread, _VOL_POINT * mid_vegas(targets))
    return np.full(len(targets), _BASIS_POINT)


def require_quotes(model: str, targets: Targets, needed: int) -> None:
    found = int(np.count_nonzero(targets.bid > 0))
    if found < needed:
        raise FitError(
            f"too few quotes for {model}: it needs {needed} strikes with a bid and an ask, and found {found}"
        )
