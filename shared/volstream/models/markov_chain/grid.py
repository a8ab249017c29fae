"""The chain's states, and prices at the strikes between them.

A distribution on states has a price that is linear between them and no density. So the states are taken as
the Greville points of a cubic B-spline, and the prices there as its coefficients: convexity and calendar
order then hold at every strike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from volstream.arrays import FloatArray

_MARGIN = 3  # coefficients beyond each end, so that the spline comes smoothly to zero


@dataclass(frozen=True, eq=False)
class Grid:
    """Log moneyness is `scale` times the sinh of an even grid, from about `lowest` to about `highest`."""

    count: int
    scale: float
    lowest: float
    highest: float

    @cached_property
    def centre(self) -> int:
        """The state at the forward."""
        return int(np.clip(round(np.arcsinh(-self.lowest / self.scale) / self._step), 1, self.count - 2))

    @cached_property
    def states(self) -> FloatArray:
        """In moneyness."""
        return self._nodes[_MARGIN:-_MARGIN]

    @property
    def start(self) -> FloatArray:
        return (np.arange(self.count) == self.centre).astype(float)

    def out_of_the_money(self, masses: FloatArray, moneyness: FloatArray, derivative: int = 0) -> FloatArray:
        """Puts below the forward and calls from it on, or their derivatives in strike. Linear in `masses`."""
        padded, gaps = np.pad(masses, _MARGIN), np.diff(self._nodes)
        puts = np.append(0.0, np.cumsum(np.cumsum(padded)[:-1] * gaps))
        calls = np.append(np.cumsum(np.cumsum(padded[::-1])[:-1] * gaps[::-1])[::-1], 0.0)
        spline = BSpline.construct_fast(self._knots, np.column_stack([puts, calls]), 3)
        both = spline(np.clip(moneyness, self._knots[3], self._knots[-4]), derivative)
        return np.where(moneyness < 1, both[:, 0], both[:, 1])

    def payoffs(self, moneyness: FloatArray) -> FloatArray:
        """The matrix, by [strike, state], that takes masses to time values."""
        return np.column_stack([self.out_of_the_money(masses, moneyness) for masses in np.eye(self.count)])

    @cached_property
    def _step(self) -> float:
        return float(np.arcsinh(self.highest / self.scale) - np.arcsinh(self.lowest / self.scale)) / (
            self.count - 1
        )

    @cached_property
    def _knots(self) -> FloatArray:
        middle = self.centre + _MARGIN + 2
        knots = np.exp(self.scale * np.sinh(self._step * (np.arange(self.count + 2 * _MARGIN + 4) - middle)))
        knots[middle + 1] = 2 - knots[middle - 1]  # which puts a state exactly at the forward
        return knots

    @cached_property
    def _nodes(self) -> FloatArray:
        return (self._knots[1:-3] + self._knots[2:-2] + self._knots[3:-1]) / 3
