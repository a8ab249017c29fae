"""The sigmoid smile's coordinates, its first guess, and its rule for few quotes."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.parametric.charts import Chart
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.parametric.ssvi import rough_smiles
from volstream.models.parametric.sigmoid import Sigmoid, wing_slopes
from volstream.models.parametric.svi import SVI

_TINY = 1e-6
_HELD = 1e6
# The fewest quotes with which each coordinate is let go. The book drops the kurtosis first, but without it
# one wing or the other falls below zero.
_NEEDED = np.array([1, 5, 7, 2, 3, 6, 6])[:, None]
_CENTRES = (-1.0, 0.0, 0.5, 1.0, 1.5, 2.0, 3.0)  # in widths
_STEEPNESSES = (0.1, 0.3, 1.0)


class SigmoidChart(Chart):
    """The log of the level, centre_skew, the centre, and the logs of the wings' slopes, alpha and beta."""

    KIND = Sigmoid

    def values(self, point: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray:
        vol, sizes = width / np.sqrt(years), np.exp(point)
        left, right, alpha, beta = (sizes[3] + _TINY) * width, (sizes[4] + _TINY) * width, sizes[5] / vol, sizes[6] / vol
        kurtosis = (left * alpha + right * beta) / (1 / alpha + 1 / beta)
        skew = left * alpha - kurtosis / alpha
        level, centre_skew = sizes[0] * width**2, point[1] * width**2 / vol
        return np.array([level, centre_skew, point[2] * vol, skew, kurtosis, alpha, beta])

    def point(self, values: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray:
        level, centre_skew, centre, _, _, alpha, beta = values
        vol, (left, right) = width / np.sqrt(years), wing_slopes(values)
        sizes = np.array([level / width**2, left / width - _TINY, right / width - _TINY, alpha * vol, beta * vol])
        logs = np.log(np.maximum(sizes, _TINY))
        return np.array([logs[0], centre_skew * vol / width**2, centre / vol, *logs[1:]])

    def stiffness(self, counts: np.ndarray) -> FloatArray:
        return np.where(counts < _NEEDED, _HELD, 1.0)

    def first_guess(self, quotes: SmileQuotes) -> FloatArray:
        """The book's, on a smoothed smile: the centre where variance is least, which gives the level there.

        The steepnesses are then such that each wing passes through the smile's points on its side.
        """
        smooth, width = rough_smiles(quotes), quotes.width
        _, b, rho, m, sigma = smooth
        centre = np.clip(m - rho * sigma / np.sqrt(1 - rho**2), -2 * width, 2 * width)
        level = SVI.formula(smooth, quotes.years, centre)
        point = np.log([level / width**2, 1 + 0 * b, 1 + 0 * b, b * (1 - rho) / width, b * (1 + rho) / width, 0.3 + 0 * b, 0.3 + 0 * b])
        point[2] = centre / width
        return point
