"""Coordinates in which to search for each kind of smile, and the first guess in them.

Coordinates have no bounds, and are in units of the expiry's own width, the deviation at the money. So they
are of order one and change slowly with maturity and from tick to tick. Their first axis runs over parameters,
and their last over expiries.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.parametric.ssvi import rough_smiles
from volstream.models.parametric.sabr import SABR
from volstream.models.parametric.smiles import Smiles
from volstream.models.parametric.svi import SVI

_TINY = 1e-8
_SLOPE_UNIT, _SLOPE_BEND = 0.3, 0.1
_MOST_RHO = 0.9999


def wing_slope(coordinate: FloatArray) -> FloatArray:
    """Positive, and all but linear: in a log, a wing that had once gone flat could never be raised again."""
    return _SLOPE_UNIT * (coordinate + np.sqrt(coordinate**2 + _SLOPE_BEND**2)) / 2


def wing_coordinate(slope: FloatArray) -> FloatArray:
    size = np.maximum(slope / _SLOPE_UNIT, 1e-3 * _SLOPE_BEND)
    return size - _SLOPE_BEND**2 / (4 * size)


class Chart(ABC):
    KIND: ClassVar[type[Smiles]]
    # The range, beside the pivot, that needs extra checks
    PIVOT_PLACES: ClassVar[tuple[float, float] | None] = None

    @abstractmethod
    def values(self, point: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray: ...

    @abstractmethod
    def point(self, values: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray: ...

    @abstractmethod
    def first_guess(self, quotes: SmileQuotes) -> FloatArray: ...

    def pivot(self, values: FloatArray, years: FloatArray) -> FloatArray:
        """The log-strike at which the smile's curvature may change abruptly."""
        return np.zeros(values.shape[1:])

    def stiffness(self, counts: np.ndarray) -> FloatArray | float:
        """How firmly each coordinate is held to its start, given each expiry's number of quotes."""
        return 1.0


class SVIChart(Chart):
    """The logs of the variance at the money and of the two wings' slopes, m, and the log of sigma."""

    KIND = SVI

    def values(self, point: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray:
        (level, sigma), (left, right) = np.exp(point[::4]) * width, wing_slope(point[1:3]) * width
        b, rho, m = 0.5 * (left + right), _MOST_RHO * (right - left) / (right + left), point[3] * width
        least = _TINY * width**2 - b * sigma * np.sqrt(1 - rho**2)
        return np.array(
            [np.maximum(level * width - b * (np.hypot(m, sigma) - rho * m), least), b, rho, m, sigma]
        )

    def point(self, values: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray:
        _, b, rho, m, sigma = values
        level, tilt = SVI.formula(values, years, np.zeros(1)) / width, rho / _MOST_RHO
        left, right = wing_coordinate(np.array([1 - tilt, 1 + tilt]) * b / width)
        return np.array([np.log(level / width), left, right, m / width, np.log(sigma / width)])

    def first_guess(self, quotes: SmileQuotes) -> FloatArray:
        return self.point(rough_smiles(quotes), quotes.years, quotes.width)


@dataclass(frozen=True)
class SABRChart(Chart):
    """The logs of alpha and nu, and the inverse tanh of rho. Quotes of one day cannot tell beta from rho."""

    KIND = SABR
    beta: float

    def values(self, point: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray:
        alpha, nu = np.exp(point[0]) * width / np.sqrt(years), np.exp(point[2]) / np.sqrt(years)
        return np.array([alpha, np.full(alpha.shape, self.beta), _MOST_RHO * np.tanh(point[1]), nu])

    def point(self, values: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray:
        alpha, _, rho, nu = values
        tilt = np.arctanh(np.clip(rho / _MOST_RHO, _TINY - 1, 1 - _TINY))
        return np.array([np.log(alpha * np.sqrt(years) / width), tilt, np.log(nu * np.sqrt(years) + _TINY)])

    def first_guess(self, quotes: SmileQuotes) -> FloatArray:
        _, b, rho, _, _ = rough_smiles(quotes)
        # Both models' skews at the money are rho times a size, which gives nu.
        return np.array([0 * b, np.arctanh(rho), np.log(np.minimum(b / quotes.width, 0.7))])
