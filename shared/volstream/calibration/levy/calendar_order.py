"""Keeping calendar order in the two models that do not guarantee it.

VGSA and the two-state model are corrected to the forward but are not martingales, so a wing can lose value
with maturity. Where a fit does so, those places are watched, at a steep price, and the fit is made again.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.models.levy.fourier_model import FourierModel
from volstream.numerics.strike_grid import log_strikes
from volstream.surface.arbitrage import TOLERANCE

_MATURITIES, _STRIKES = 24, 101
_LATER = 1.02
# A watched value must grow at least as this power of maturity, which leaves a margin.
_LEAST_GROWTH = 0.01
_NEGLIGIBLE = 0.1 * TOLERANCE


@dataclass(frozen=True, slots=True, eq=False)
class Watch:
    """Places on a grid of maturity and moneyness. Each is priced there, and a little later."""

    years: FloatArray
    moneyness: FloatArray
    watched: BoolArray

    @classmethod
    def around(cls, model: FourierModel, expiry_years: FloatArray) -> Self:
        """A grid that covers all that the arbitrage check looks at, with nothing watched yet."""
        years = np.geomspace(0.5 * expiry_years[0], 1.6 * expiry_years[-1], _MATURITIES)
        width = float(np.clip(2.5 * model.time_value(float(expiry_years[0]), np.ones(1))[0], 1e-4, 0.1))
        moneyness = np.exp(log_strikes(width, 4.0, np.linspace(-1, 1, _STRIKES)))
        return cls(years, moneyness, np.zeros((_MATURITIES, _STRIKES), bool))

    def widened(self, model: FourierModel) -> Self | None:
        """With the places added where `model` loses value. None if there are none."""
        everywhere = type(self)(self.years, self.moneyness, np.ones_like(self.watched))
        now, later = model.time_values(*everywhere.layout()).reshape(2, *self.watched.shape)
        if not (now - later > 0.1 * _NEGLIGIBLE).any():
            return None
        return type(self)(self.years, self.moneyness, self.watched | (_shortfall(now, later) > 0))

    def layout(self) -> tuple[FloatArray, IntArray, FloatArray]:
        """What to price, as `Shape.time_values` takes it: the watched places, and then the same later."""
        counts = self.watched.sum(axis=1)
        years, moneyness = self.years[counts > 0], self.moneyness[np.nonzero(self.watched)[1]]
        starts = np.append(0, np.cumsum(np.tile(counts[counts > 0], 2)))
        return np.append(years, _LATER * years), starts, np.tile(moneyness, 2)


def _shortfall(now: FloatArray, later: FloatArray) -> FloatArray:
    """How far growth, as a power of maturity, falls short. It fades out with values too small to matter."""
    return np.maximum(now * _LATER**_LEAST_GROWTH - later, 0) / ((now + _NEGLIGIBLE) * np.log(_LATER))


def shortfalls(values: FloatArray) -> FloatArray:
    """From the prices of `Watch.layout`."""
    now, later = values.reshape(2, -1)
    return _shortfall(now, later)


def shortfall_slopes(values: FloatArray, slopes: FloatArray) -> FloatArray:
    (now, _), (by_now, by_later) = values.reshape(2, -1, 1), slopes.reshape(2, len(values) // 2, -1)
    short = shortfalls(values)[:, None]
    change = (by_now * _LATER**_LEAST_GROWTH - by_later) / np.log(_LATER) - short * by_now
    return (short > 0) * change / (now + _NEGLIGIBLE)
