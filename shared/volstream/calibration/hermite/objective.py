"""What a Hermite fit minimises: the quotes' misses, and the expansion's defects as a pricing density.

The unknowns are log sigma, log gamma, and a and b times the clock at the last expiry. So gamma moves only the
short end, and the rest are of order one whatever it is.
"""

from dataclasses import dataclass

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.hermite.gradient import coefficient_slopes, density_slopes, time_value_slopes
from volstream.calibration.least_squares import Linearised
from volstream.calibration.problem import Targets
from volstream.calibration.quote_loss import QuoteLoss
from volstream.models.hermite.basis import table
from volstream.models.hermite.shape import Hermite, clock, clock_slope
from volstream.surface.arbitrage import TOLERANCE

_RIDGE = 1e-3
_CALENDAR_WEIGHT, _CALENDAR_MARGIN = 0.03, 0.05  # the margin is a share of the log of the maturities' ratio
_SCALE_WEIGHT = 0.3  # the repair puts mass and mean right, so they are only drawn lightly to one


@dataclass(frozen=True, slots=True, eq=False)
class Spreads:
    """Calendar spreads that an earlier try priced below zero."""

    years: FloatArray  # the two maturities
    moneyness: FloatArray


@dataclass(frozen=True, slots=True, eq=False)
class Objective:
    targets: Targets
    loss: QuoteLoss
    drift_terms: int
    terms: int
    horizon: float
    unit: float = 0.0  # the size of the residuals under Black's model
    strictness: float = 1.0  # the residual for all the mass being negative, in that unit
    spreads: tuple[Spreads, ...] = ()

    def shape(self, point: FloatArray) -> Hermite:
        sigma, gamma = np.exp(point[:2]).tolist()
        a, b = np.split(point[2:] / clock(gamma, self.horizon), [self.drift_terms])
        return Hermite.from_parameters({"sigma": sigma, "gamma": gamma, "a": a, "b": b, "terms": self.terms})

    def point(self, shape: Hermite) -> FloatArray:
        scaled = np.array([*shape.a, *shape.b]) * clock(shape.gamma, self.horizon)
        return np.append(np.log([shape.sigma, max(shape.gamma, 1e-6)]), scaled)

    def __call__(self, point: FloatArray) -> Linearised:
        shape, targets = self.shape(point), self.targets
        prices, defects = [], []
        maturities = np.concatenate([targets.years, *(each.years for each in self.spreads), [self.horizon]])
        quoted, paired = np.split(coefficient_slopes(shape, maturities), [len(targets.years)])
        for expiry, coefficients in enumerate(quoted):
            years, moneyness = targets.years[expiry], targets.moneyness[targets.quotes_of(expiry)]
            densities = density_slopes(shape, years, coefficients)
            prices.append(time_value_slopes(shape, years, densities, moneyness))
            defects.append(self._defects(shape, years, densities))
        defects.append(self._defects(shape, self.horizon, density_slopes(shape, self.horizon, paired[-1])))
        values, penalties = np.hstack(prices), self.unit / np.sqrt(len(defects)) * np.vstack(defects)
        calendars = [
            self._calendar(shape, each, paired[2 * at : 2 * at + 2]) for at, each in enumerate(self.spreads)
        ]
        penalties = np.vstack([penalties, *calendars])
        ridge = _RIDGE * self.unit * np.eye(len(point))[2:]
        slopes = np.vstack([self.loss.jacobian(values[0], values[1:].T), penalties[:, 1:]])
        residuals = np.concatenate([self.loss.residuals(values[0]), penalties[:, 0], ridge @ point])
        return residuals, lambda: np.vstack([slopes @ self._chain(shape), ridge])

    def _defects(self, shape: Hermite, years: float, densities: FloatArray) -> FloatArray:
        """The mass's negative share, and the logs of mass and mean; each with its derivatives."""
        z, positive = table(self.terms)[0], densities[0] > 0
        weights = np.array([~positive, positive, positive * shape.moneyness_of(years, z)])
        negative, mass, mean = (z[1] - z[0]) * weights @ densities.T
        share = np.append(negative[0], negative[1:] - negative[0] * mass[1:] / mass[0]) / mass[0]
        logs = [np.append(np.log(each[0]), each[1:] / each[0]) for each in (mass, mean)]
        return np.vstack([self.strictness * share, _SCALE_WEIGHT * np.array(logs)])

    def _calendar(self, shape: Hermite, spreads: Spreads, pair: FloatArray) -> FloatArray:
        """How far the earlier log price tops the later, with derivatives. Logs let far wings count."""
        logs = []
        for years, coefficients in zip(spreads.years, pair, strict=True):
            values = time_value_slopes(
                shape, years, density_slopes(shape, years, coefficients), spreads.moneyness
            )
            logs.append(np.vstack([np.log(values[0] + TOLERANCE), values[1:] / (values[0] + TOLERANCE)]))
        excess = logs[0] - logs[1]
        excess[0] += _CALENDAR_MARGIN * np.log(spreads.years[1] / spreads.years[0])
        return _CALENDAR_WEIGHT * self.strictness * self.unit * (excess * (excess[0] > 0)).T

    def _chain(self, shape: Hermite) -> FloatArray:
        """d(sigma, gamma, a, b) / d(point)."""
        time, coefficients = clock(shape.gamma, self.horizon), np.array([*shape.a, *shape.b])
        chain = np.diag(np.append([shape.sigma, shape.gamma], np.ones(len(coefficients)) / time))
        chain[2:, 1] = -coefficients * shape.gamma * clock_slope(shape.gamma, self.horizon) / time
        return chain
