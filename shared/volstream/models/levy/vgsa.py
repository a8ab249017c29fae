"""Variance gamma with stochastic arrival (Carr, Geman, Madan and Yor).

Variance gamma runs on the clock integral(y dt), where

    dy = kappa (eta - y) dt + lambda sqrt(y) dW,        y(0) = 1.

So sigma, nu and theta describe the jumps of this instant, and eta is the long-run activity relative to it.
The cumulant is the square-root process's Laplace transform at the variance gamma exponent psi:

    K = (2 kappa eta / lambda^2) (lag t / 2 - log(1 + lag F)) + 2 psi F / (1 + lag F)

    g = sqrt(kappa^2 - 2 lambda^2 psi),     lag = kappa - g,     F = (1 - exp(-g t)) / (2 g)

In this form nothing overflows, and the logarithm never crosses its cut.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volstream.arrays import ComplexArray, FloatArray
from volstream.models.levy.fourier_model import FourierModel
from volstream.models.levy.variance_gamma import VarianceGamma
from volstream.numerics.fourier.law import Years, log1p

_FEWEST_STEPS, _MOST_STEPS = 48, 2000


@dataclass(frozen=True, slots=True)
class VGSA(FourierModel):
    sigma: float
    nu: float
    theta: float
    kappa: float
    eta: float
    lambda_: float

    NAME = "vgsa"
    RANGES: ClassVar = {**VarianceGamma.RANGES, "kappa": (1e-6, 1e4), "eta": (0.0, 1e4), "lambda": (0.0, 1e3)}

    def check(self) -> None:
        self.jumps.check()

    @property
    def jumps(self) -> VarianceGamma:
        return VarianceGamma(self.sigma, self.nu, self.theta)

    @property
    def _noise(self) -> float:
        """lambda^2. The formulas reach their limit at zero without being told."""
        return max(self.lambda_**2, 1e-60)

    @property
    def horizon_years(self) -> float:
        growth = -math.log1p(-self.nu * (self.theta + 0.5 * self.sigma**2)) / self.nu
        excess = 2 * self._noise * growth - self.kappa**2
        return 0.99 * math.pi / math.sqrt(excess) if excess > 0 else math.inf

    def mean_activity(self, years: FloatArray) -> FloatArray:
        """The expected clock, over `years`."""
        return self.eta - (1 - self.eta) * np.expm1(-self.kappa * years) / (self.kappa * years)

    def _terms(self, psi: ComplexArray, years: Years) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
        """g, lag and F."""
        g = np.sqrt(self.kappa**2 - 2 * self._noise * psi) + np.complex128(1e-100)
        return g, 2 * self._noise * psi / (self.kappa + g), np.expm1(g * -years) / (-2 * g)

    def cumulant(self, z: ComplexArray, years: Years) -> ComplexArray:
        psi = self.jumps.exponent(z)
        _, lag, f = self._terms(psi, years)
        pull, bend = 2 * self.kappa * self.eta / self._noise, lag * f
        return pull * (0.5 * years * lag - log1p(bend)) + 2 * psi * f / (1 + bend)

    def cumulant_gradient(self, z: ComplexArray, years: Years) -> ComplexArray:
        jumps, noise = self.jumps, self._noise
        psi = jumps.exponent(z)
        g, lag, f = self._terms(psi, years)
        inverse, pull = 1 / (1 + lag * f), 2 * self.kappa * self.eta / noise
        level, f_share = (years * lag - 2 * log1p(lag * f)) / noise, f * inverse
        by_lag = pull * (0.5 * years - f_share) - 2 * psi * f_share**2
        by_f = (2 * psi * inverse - pull * lag) * inverse
        by_g_over_g = (by_f * (years * (0.5 - g * f) - f) / g - by_lag) / g
        by_kappa = self.eta * level + by_lag + self.kappa * by_g_over_g
        by_lambda = -2 * self.lambda_ * (0.5 * pull * level + psi * by_g_over_g)
        by_jumps = (2 * f_share - noise * by_g_over_g) * jumps.exponent_gradient(z)
        return np.vstack([by_jumps, by_kappa, self.kappa * level, by_lambda])

    def moment_range(self, years: Years) -> tuple[Years, Years]:
        """The clock's moments are finite at least while |g| t is below pi."""
        largest_psi = (self.kappa**2 + (np.pi / years) ** 2) / (2 * self._noise)
        return self.jumps.orders_at(-np.expm1(-self.nu * largest_psi))

    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        """The activity takes exact steps, and the trapezoid rule integrates it."""
        steps = int(np.clip(8 * years * max(self.kappa, self.lambda_), _FEWEST_STEPS, _MOST_STEPS))
        step = years / steps
        unit = max(-self._noise * math.expm1(-self.kappa * step) / (4 * self.kappa), 1e-14)
        freedom = max(-self.eta * math.expm1(-self.kappa * step) / unit, 1e-12)
        activity, clock = np.ones(pairs), np.full(pairs, 0.5)
        for _ in range(steps):
            activity = unit * generator.noncentral_chisquare(
                freedom, activity * math.exp(-self.kappa * step) / unit
            )
            clock += activity
        return self.jumps.sample(step * (clock - 0.5 * activity), pairs, generator)
