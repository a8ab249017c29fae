"""Surface SVI: one smile for all expiries, on the clock of the total variance at the money, theta.

    w = (theta / 2) (1 + rho phi k + sqrt((phi k + rho)^2 + 1 - rho^2))
    phi = eta / (theta^gamma (1 + theta)^(1 - gamma))

Gatheral and Jacquier (2014); theorems 4.1 and 4.2 in Itkin's Fitting Local Volatility. With this phi there is
no calendar arbitrage if theta never falls, and none in strike if gamma <= 1/2 and eta <= `largest_eta`.
"""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from volstream.arrays import FloatArray
from volstream.models.parametric.parameters import (
    Correlation,
    Parameters,
    Positive,
    Positives,
    Share,
    Years,
    accumulated,
)
from volstream.models.parametric.svi import SVI
from volstream.surface.total_variance import Slopes, VarianceSurface


class SSVI(VarianceSurface, Parameters):
    years: Years = Field((1.0,), min_length=1)
    theta: Positives
    rho: Correlation
    eta: Positive
    gamma: Share = 0.5

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len(self.theta) != len(self.years):
            raise ValueError("theta needs one value for each of years")
        return self

    @property
    def meets_conditions(self) -> bool:
        """Whether the theorems rule out arbitrage at every strike and maturity."""
        rising = bool((np.diff(self.theta) >= 0).all())
        return rising and self.gamma <= 0.5 and self.eta <= largest_eta(self.rho, self.gamma)

    def total_variance(self, years: float, k: FloatArray) -> FloatArray:
        return SVI.formula(self._smile(years), years, k)

    def variance_slopes(self, years: float, k: FloatArray) -> Slopes:
        return SVI.formula_slopes(self._smile(years), years, k)

    def variance_growth(self, years: float, k: FloatArray) -> FloatArray:
        theta, rate = accumulated(years, self.years, self.theta)
        variance, slope, _ = self.variance_slopes(years, k)
        return rate * (variance - k * slope * (self.gamma + theta) / (1 + theta)) / theta

    def _smile(self, years: float) -> FloatArray:
        return raw_svi(accumulated(years, self.years, self.theta)[0], self.rho, self.eta, self.gamma)


def raw_svi(theta: FloatArray | float, rho: float, eta: float, gamma: float) -> FloatArray:
    """The values of a, b, rho, m and sigma that give the same smile."""
    phi = eta / (theta**gamma * (1 + theta) ** (1 - gamma))
    rest = 1 - rho**2
    return np.array([0.5 * theta * rest, 0.5 * theta * phi, rho + 0 * phi, -rho / phi, np.sqrt(rest) / phi])


def largest_eta(rho: float, gamma: float) -> float:
    """For gamma <= 1/2. theta phi stays under eta, and theta phi^2 peaks at theta = 1 - 2 gamma."""
    peak = (1 - 2 * gamma) ** (1 - 2 * gamma) / (2 - 2 * gamma) ** (2 - 2 * gamma)
    room = 4 / (1 + abs(rho))
    return float(min(room, np.sqrt(room / peak)))
