"""Mazzoni's expansion: the density q of z = (log x + sigma^2 t / 2) / (sigma sqrt(t)) starts out normal.

    dq/dtau = exp(-gamma tau) (a(z) dq/dz + b(z) d2q/dz2),     tau = sqrt(t)

with polynomials a and b. In Hermite functions this is a linear system, and its solution is a matrix
exponential.

Nothing keeps q positive, or its mass or mean at one. `defects` measures all three. Prices are under the
positive part of q, scaled to mass and mean one, unless `repaired` is off. Mazzoni, Asymptotic Expansion of
Risk-Neutral Pricing Density (2018).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field
from scipy.linalg import expm
from scipy.special import exprel, hyp1f1

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.models.hermite.basis import hermite_functions, normal_coefficients, operators, table
from volstream.models.hermite.law import PiecewiseLinearLaw
from volstream.models.parametric.parameters import NonNegative, Parameters, Positive, Reals

MOST_TERMS, MOST_ORDER = 200, 12
_DEVIATIONS = (1e-9, 10.0)  # within these, the nodes' prices are distinct and finite


@dataclass(frozen=True, slots=True)
class Defects:
    """Of the expansion as it stands. A true pricing density has 0, 1 and 1."""

    negative_mass: float
    mass: float
    mean: float  # as a share of the forward


class Hermite(Parameters):
    sigma: Positive
    gamma: NonNegative = 1.0
    a: Reals = Field((), max_length=MOST_ORDER + 1)
    b: Reals = Field((), max_length=MOST_ORDER + 1)
    terms: int = Field(45, ge=2, le=MOST_TERMS)
    repaired: bool = True

    @cached_property
    def generator(self) -> FloatArray:
        return np.tensordot([*self.a, *self.b], operators(len(self.a), len(self.b), self.terms), 1)

    def coefficients(self, years: float) -> FloatArray:
        with np.errstate(all="ignore"):
            coefficients = expm(clock(self.gamma, years) * self.generator) @ normal_coefficients(self.terms)
        if not np.abs(coefficients).max() < 1e100:
            raise InputError(f"the Hermite expansion diverges at {years:g} years: try fewer terms")
        return coefficients

    def density_of_z(self, years: float, z: FloatArray) -> FloatArray:
        """The expansion as it stands."""
        return self.coefficients(years) @ hermite_functions(z, self.terms)

    def defects(self, years: float) -> Defects:
        density = self.coefficients(years) @ table(self.terms)[1]
        law = self.law(years, np.array([density, np.maximum(-density, 0)]))
        return Defects(float(law.mass[1]), float(law.mass[0]), float(law.moment[0]))

    def law(self, years: float, densities: FloatArray) -> PiecewiseLinearLaw:
        """The law of x, from rows of densities of z on the basis' grid."""
        nodes = self.moneyness_of(years, table(self.terms)[0])
        return PiecewiseLinearLaw(nodes, densities / (self.deviation(years) * nodes))

    def deviation(self, years: float) -> float:
        return float(np.clip(self.sigma * np.sqrt(years), *_DEVIATIONS))

    def moneyness_of(self, years: float, z: FloatArray) -> FloatArray:
        deviation = self.deviation(years)
        return np.exp(deviation * (z - 0.5 * deviation))

    def pricing_law(self, years: float) -> tuple[PiecewiseLinearLaw, float, float]:
        """The law, and the mass and the mean that it is to be divided by."""
        density = self.coefficients(years) @ table(self.terms)[1]
        if not self.repaired:
            return self.law(years, density[None]), 1.0, 1.0
        law = self.law(years, np.maximum(density[None], 0))
        return law, float(law.mass[0]), float(law.moment[0] / law.mass[0])

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        law, mass, mean = self.pricing_law(years)
        return law.options(mean * moneyness, moneyness < 1)[0, 0] / (mass * mean)

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        law, mass, mean = self.pricing_law(years)
        _, slope, density = law.options(mean * moneyness, moneyness < 1)[:, 0] / mass
        return slope - (moneyness < 1), mean * density


def clock_slope(gamma: float, years: FloatArray | float) -> FloatArray:
    """The derivative of `clock` in gamma."""
    return -0.5 * years * hyp1f1(2, 3, -gamma * np.sqrt(years))


def clock(gamma: float, years: FloatArray | float) -> FloatArray:
    """The integral of exp(-gamma tau) up to tau = sqrt(years)."""
    return np.sqrt(years) * exprel(-gamma * np.sqrt(years))
