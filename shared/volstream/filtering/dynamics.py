"""From parameters fitted to options to the laws that the filters apply to returns.

Three things change on the way. The level is set by the surface's short-dated variance, so that the
activity rate is simply the variance. Rates are held within bounds, as a smile barely identifies them.
And a return is given the tails that returns have: an option's nu is weeks long, which over a second would
predict no move at all and take every tick for a jump.
"""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat

from volstream.arrays import FloatArray
from volstream.filtering.activity import ActivityModel, persistence
from volstream.filtering.observations import Level, Move
from volstream.filtering.regimes import TwoStates, log_joint_densities
from volstream.filtering.stored import Stored
from volstream.models.levy.variance_gamma import VarianceGamma

_LEAST_SHAPE, _MOST_SHAPE = 2.0, 8.0  # of the gamma clock over one return: a kurtosis of 4.5 to 3.4
_LEAST_OWN_SHARE = 0.1


def _within(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


class VarianceDynamics(Stored):
    """VGSA with sigma 1 and theta 0."""

    nu: PositiveFloat
    kappa: PositiveFloat
    eta: PositiveFloat
    lambda_: PositiveFloat
    rho: float = Field(0.0, gt=-1, lt=1)

    @classmethod
    def of(cls, vgsa: Mapping[str, float], short: Level) -> Self:
        kappa, eta = _within(vgsa["kappa"], 0.5, 12.0), _within(vgsa["eta"], 0.25, 4.0)
        kept = persistence(kappa, short.horizon)
        level = short.variance / (kept + (1 - kept) * eta)
        lambda_ = _within(vgsa["lambda"], 1.5, 6.0) * math.sqrt(level)
        return cls(nu=vgsa["nu"] * level, kappa=kappa, eta=eta * level, lambda_=lambda_)

    def model(self, variance: float, move_years: float) -> ActivityModel:
        clock = variance * move_years
        nu = _within(self.nu, clock / _MOST_SHAPE, clock / _LEAST_SHAPE) if clock else self.nu
        return ActivityModel(1.0, nu, 0.0, self.kappa, self.eta, self.lambda_, self.rho)

    def with_shocks(self, pace: float, leverage: float) -> Self:
        """Its own shocks have `pace` times the variance, and a return adds `leverage` times itself."""
        own = max(self.lambda_ * math.sqrt(pace), _LEAST_OWN_SHARE * abs(leverage))
        lambda_ = math.hypot(own, leverage)
        return self.changed(lambda_=lambda_, rho=leverage / lambda_)

    def brisk(self, variance: float, years: float, log_deviation: float) -> Self:
        """With a vol of variance that moves `variance` by at least this much over `years`."""
        return self.changed(lambda_=max(self.lambda_, log_deviation * math.sqrt(variance / years)))

    def expected(self, variance: float, years: float) -> float:
        return self.eta + (variance - self.eta) * math.exp(-self.kappa * years)

    def implied(self, variance: float, horizon: float) -> float:
        return self.eta + (variance - self.eta) * persistence(self.kappa, horizon)

    def diffusion(self, variance: float, years: float, horizon: float) -> float:
        """The variance that `years` add to the log of the short-dated variance."""
        spread = self.lambda_**2 * self.implied(variance, years) * years * persistence(2 * self.kappa, years)
        mean = self.implied(self.expected(variance, years), horizon)
        return spread * (persistence(self.kappa, horizon) / mean) ** 2

    def variance_behind(self, short: Level) -> float:
        """The inverse of `implied`, kept above zero."""
        variance = self.eta + (short.variance - self.eta) / persistence(self.kappa, short.horizon)
        return max(variance, 0.1 * short.variance)

    def parameters(self) -> dict[str, float]:
        return {"nu": self.nu, "kappa": self.kappa, "eta": self.eta, "lambda": self.lambda_, "rho": self.rho}


class RegimeDynamics(Stored):
    """The two-state model with both thetas 0. State 0 is the calm one."""

    sigma0: PositiveFloat
    nu0: PositiveFloat
    sigma1: PositiveFloat
    nu1: PositiveFloat
    lambda01: PositiveFloat
    lambda10: PositiveFloat

    @classmethod
    def of(cls, markov: Mapping[str, float], short: Level) -> Self:
        variances = [markov[f"sigma{i}"] ** 2 + markov[f"theta{i}"] ** 2 * markov[f"nu{i}"] for i in (0, 1)]
        calm, wild = (0, 1) if variances[0] <= variances[1] else (1, 0)
        ratio = _within(variances[wild] / variances[calm], 2.0, 16.0)
        up, down = (_within(markov[f"lambda{i}{1 - i}"], 0.5, 50.0) for i in (calm, wild))
        now, long_run = markov["p"] if wild == 0 else 1 - markov["p"], up / (up + down)
        share = long_run + (now - long_run) * persistence(up + down, short.horizon)
        sigma = math.sqrt(short.variance / (1 + share * (ratio - 1)))
        low_nu, high_nu = markov[f"nu{calm}"], markov[f"nu{wild}"]
        return cls(
            sigma0=sigma, nu0=low_nu, sigma1=sigma * math.sqrt(ratio), nu1=high_nu, lambda01=up, lambda10=down
        )

    def log_joint(self, move: Move) -> FloatArray:
        """Worked out in units of the step and of the high state's deviation over it, so at any scale."""
        low_nu, high_nu = (
            _within(nu / move.years, 1 / _MOST_SHAPE, 1 / _LEAST_SHAPE) for nu in (self.nu0, self.nu1)
        )
        low, high = VarianceGamma(self.sigma0 / self.sigma1, low_nu, 0.0), VarianceGamma(1.0, high_nu, 0.0)
        states = TwoStates(low, high, self.lambda01 * move.years, self.lambda10 * move.years)
        unit = self.sigma1 * math.sqrt(move.years)
        return log_joint_densities(states, np.array([move.log_return / unit]), 1.0, move.noise / unit)
