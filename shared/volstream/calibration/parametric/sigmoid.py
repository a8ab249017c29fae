"""The sigmoid smile's coordinates, its first guess, and its rule for few quotes."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.parametric.charts import Chart, wing_coordinate, wing_slope
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.parametric.ssvi import rough_smiles
from volstream.models.parametric.sigmoid import Sigmoid, wing_slopes
from volstream.models.parametric.svi import SVI

# Beyond these, the smile would have features that the conditions' grids are too coarse to see.
_MOST_LOG, _FARTHEST = 2.0, 10.0
_HELD = 1e6
# The fewest quotes with which each coordinate is let go. The book drops the kurtosis first, but without it
# one wing or the other falls below zero.
_NEEDED = np.array([1, 5, 7, 2, 3, 6, 6])[:, None]
_STEEPNESSES = (0.15, 0.25, 0.4)
_WING_POINTS = np.array([-5.0, -2.5, 1.0, 3.0])  # in widths from the centre


class SigmoidChart(Chart):
    """The log of the level, centre_skew, the centre, and the logs of the wings' slopes, alpha and beta."""

    KIND = Sigmoid
    PIVOT_PLACES = (3e-4, 1e-2)

    def values(self, point: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray:
        vol, sizes = width / np.sqrt(years), np.exp(np.minimum(point, _MOST_LOG))
        (left, right), (alpha, beta) = wing_slope(point[3:5]) * width, sizes[5:] / vol
        kurtosis = (left * alpha + right * beta) / (1 / alpha + 1 / beta)
        skew = left * alpha - kurtosis / alpha
        level, centre_skew = sizes[0] * width**2, point[1] * width**2 / vol
        return np.array(
            [level, centre_skew, np.clip(point[2], -_FARTHEST, _FARTHEST) * vol, skew, kurtosis, alpha, beta]
        )

    def point(self, values: FloatArray, years: FloatArray, width: FloatArray) -> FloatArray:
        level, centre_skew, centre, _, _, alpha, beta = values
        vol, wings = width / np.sqrt(years), wing_coordinate(np.array(wing_slopes(values)) / width)
        middle = [np.log(level / width**2), centre_skew * vol / width**2, centre / vol]
        return np.array([*middle, *wings, np.log(alpha * vol), np.log(beta * vol)])

    def pivot(self, values: FloatArray, years: FloatArray) -> FloatArray:
        return values[2] * np.sqrt(years)

    def stiffness(self, counts: np.ndarray) -> FloatArray:
        return np.where(counts < _NEEDED, _HELD, 1.0)

    def first_guess(self, quotes: SmileQuotes) -> FloatArray:
        """The book's, read off a smoothed smile, since differences of raw quotes are noise.

        The centre is where variance is least, and gives the level and centre_skew. Four more points give the
        wings.
        """
        smooth, years, width = rough_smiles(quotes), quotes.years, quotes.width
        _, _, rho, m, sigma = smooth
        centre = np.clip(m - rho * sigma / np.sqrt(1 - rho**2), -2 * width, 2 * width)
        level, slope, _ = SVI.formula_slopes(smooth, years, centre)
        k = centre + _WING_POINTS[:, None] * width
        middle = [np.log(level / width**2), slope / width, centre / width]
        goal, guesses = SVI.formula(smooth, years, k), []
        for steepness in np.log(_STEEPNESSES):
            wings = np.outer([0, 0, steepness, steepness], np.ones(len(years)))
            guesses.append(self._through(np.vstack([middle, wings]), quotes, k, goal))

        def loss(point: FloatArray) -> float:
            variance = Sigmoid.formula(self.values(point, years, width)[..., None], years[:, None], quotes.k)
            return float(quotes.losses(quotes.misses(variance))[0].sum())

        return min(guesses, key=loss)

    def _through(self, point: FloatArray, quotes: SmileQuotes, k: FloatArray, goal: FloatArray) -> FloatArray:
        """With the wings' slopes that best meet `goal` at `k`. Variance is linear in them."""
        variances = []
        for slopes in ((1.0, 1.0), (2.0, 1.0), (1.0, 2.0)):
            point[3:5] = wing_coordinate(np.array(slopes))[:, None]
            variances.append(Sigmoid.formula(self.values(point, quotes.years, quotes.width), quotes.years, k))
        design = ((np.array(variances[1:]) - variances[0]) / goal).T
        slopes_found = 1 + (np.linalg.pinv(design) @ (1 - variances[0] / goal).T[..., None])[..., 0].T
        point[3:5] = wing_coordinate(np.clip(slopes_found, 0.05, 1.5))
        return point
