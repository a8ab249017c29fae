"""Local variance across strikes, between one expiry and the next."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from volstream.arrays import FloatArray, IntArray


class Form(Enum):
    """How the curve runs between knots. Beyond them it is linear in log-strike, unless noted."""

    TILES = auto()  # constant around each knot, and in the wings
    LOG_VARIANCE = auto()  # variance linear in log-strike
    VARIANCE = auto()  # variance linear in strike
    VOL = auto()  # vol linear in strike
    NORMAL_VARIANCE = auto()  # the variance of the price, not of its log, linear in strike; wings too


@dataclass(frozen=True, slots=True, eq=False)
class VarianceCurve:
    """Methods take points in log moneyness, with one row for each cell. No cell may straddle a break."""

    form: Form
    knots: FloatArray  # in log moneyness
    variances: FloatArray
    wing_slope: float

    @property
    def breaks(self) -> FloatArray:
        """Where the curve or its slope jumps."""
        return 0.5 * (self.knots[1:] + self.knots[:-1]) if self.form is Form.TILES else self.knots

    def variance(self, points: FloatArray) -> FloatArray:
        """In the form's own terms."""
        return self._locate(points)[2]

    def price_variance(self, points: FloatArray) -> FloatArray:
        """The variance of the price in forward units, which multiplies the density in Dupire's equation."""
        variance = self.variance(points)
        return variance if self.form is Form.NORMAL_VARIANCE else variance * np.exp(2 * points)

    def elasticities(self, points: FloatArray) -> tuple[IntArray, FloatArray]:
        """Each cell's two knots, and d log(variance) / d log(theirs) by [cell, knot, point]."""
        owners, parts, variance = self._locate(points)
        return owners, parts / variance[:, None]

    def _locate(self, points: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """Each cell's two knots, what each adds to the variance at the points, and that variance."""
        place = np.searchsorted(self.breaks, points.mean(axis=1))
        pair = (place, place) if self.form is Form.TILES else (place - 1, place)
        owners = np.clip(np.column_stack(pair), 0, len(self.knots) - 1)
        is_flat = owners[:, :1] == owners[:, 1:]
        ends, own = self.knots[owners], self.variances[owners][:, :, None]
        passed, span = points - ends[:, :1], np.where(is_flat, 1.0, np.diff(ends))
        beyond = np.abs(
            np.exp(ends[:, :1]) * np.expm1(passed) if self.form is Form.NORMAL_VARIANCE else passed
        )
        if self.form is not Form.LOG_VARIANCE:
            passed, span = np.expm1(passed), np.expm1(span)
        share = np.where(is_flat, 0.0, np.clip(passed / span, 0, 1))
        shares = np.stack([1 - share, share], axis=1)
        if self.form is Form.VOL:
            vols = shares * np.sqrt(own)
            parts = vols * vols.sum(axis=1, keepdims=True)
        else:
            parts = shares * own
        wing = 0.0 if self.form is Form.TILES else self.wing_slope * beyond * is_flat
        return owners, parts, parts.sum(axis=1) + wing
