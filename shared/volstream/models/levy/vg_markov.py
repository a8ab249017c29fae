"""Two variance gamma processes, and a Markov chain that switches between them (Konikov and Madan).

The chain leaves state 0 at the rate lambda01 and state 1 at lambda10. It starts in 0 with probability p.

    E exp(z Z_t) = (p, 1 - p) expm(t A) (1, 1)',
    A = [[psi0 - lambda01, lambda01], [lambda10, psi1 - lambda10]]

With m and d half the sum and half the difference of the diagonal, and s^2 = d^2 + lambda01 lambda10, that is

    exp((m + s) t) (exp(-2 s t) + w F),     F = (1 - exp(-2 s t)) / (2 s),
    w = p (s + d + lambda01) + (1 - p) (s - d + lambda10).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volstream.arrays import ComplexArray, FloatArray
from volstream.errors import InputError
from volstream.models.levy.fourier_model import FourierModel
from volstream.models.levy.variance_gamma import VarianceGamma
from volstream.numerics.fourier.law import Years

_MOST_SIMULATED_SWITCHES = 2000


@dataclass(frozen=True, slots=True)
class VGMarkov(FourierModel):
    sigma0: float
    nu0: float
    theta0: float
    sigma1: float
    nu1: float
    theta1: float
    lambda01: float
    lambda10: float
    p: float

    NAME = "vg-markov"
    RANGES: ClassVar = {
        **{f"{name}{state}": allowed for state in (0, 1) for name, allowed in VarianceGamma.RANGES.items()},
        "lambda01": (0.0, 1e5),
        "lambda10": (0.0, 1e5),
        "p": (0.0, 1.0),
    }

    def check(self) -> None:
        for state in self.states:
            state.check()

    @property
    def states(self) -> tuple[VarianceGamma, VarianceGamma]:
        return VarianceGamma(self.sigma0, self.nu0, self.theta0), VarianceGamma(
            self.sigma1, self.nu1, self.theta1
        )

    def share_in_first(self, years: FloatArray) -> FloatArray:
        """The expected share of `years` that is spent in state 0."""
        rate = self.lambda01 + self.lambda10 + 1e-100
        settled = self.lambda10 / rate
        return settled - (self.p - settled) * np.expm1(-rate * years) / (rate * years)

    def _terms(self, z: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray, ComplexArray]:
        """m, d, s and w."""
        first, second = (state.exponent(z) for state in self.states)
        d = 0.5 * (first - second + (self.lambda10 - self.lambda01))
        product = self.lambda01 * self.lambda10
        s = np.sqrt(d * d + product) + np.complex128(1e-100)
        # One of s + d and s - d cancels, but their product is known.
        is_sum_larger = d.real >= 0
        larger = s + np.where(is_sum_larger, d, -d)
        share = np.where(is_sum_larger, self.p, 1 - self.p)
        leaving = self.p * self.lambda01 + (1 - self.p) * self.lambda10
        return first - self.lambda01 - d, d, s, share * larger + (1 - share) * product / larger + leaving

    def cumulant(self, z: ComplexArray, years: Years) -> ComplexArray:
        m, _, s, w = self._terms(z)
        fade, f = _fading(s, years)
        total = fade + w * f
        return (m + s) * years + np.log(np.abs(total) + 1e-300) + 1j * np.angle(total)

    def cumulant_gradient(self, z: ComplexArray, years: Years) -> ComplexArray:
        _, d, s, w = self._terms(z)
        fade, f = _fading(s, years)
        inverse, per_s = 1 / (fade + w * f), 1 / s
        by_w = f * inverse
        by_s_over_s = (years + by_w + (w * (years * fade - f) * per_s - 2 * years * fade) * inverse) * per_s
        by_d = by_s_over_s * d + (2 * self.p - 1) * by_w
        by_first, by_second = 0.5 * (years + by_d), 0.5 * (years - by_d)
        first, second = self.states
        return np.vstack(
            [
                by_first * first.exponent_gradient(z),
                by_second * second.exponent_gradient(z),
                0.5 * self.lambda10 * by_s_over_s + self.p * by_w - by_first,
                0.5 * self.lambda01 * by_s_over_s + (1 - self.p) * by_w - by_second,
                (2 * d + (self.lambda01 - self.lambda10)) * by_w,
            ]
        )

    def moment_range(self, years: Years) -> tuple[Years, Years]:
        lows, highs = zip(*(state.moment_range(years) for state in self.states), strict=True)
        return max(lows), min(highs)

    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        """Exact: the chain gives the time spent in each state, and its process runs for that long."""
        if years * min(self.lambda01, self.lambda10) > _MOST_SIMULATED_SWITCHES:
            raise InputError(
                f"vg-markov: paths with over {_MOST_SIMULATED_SWITCHES} switches are not simulated"
            )
        in_first, left, spent = generator.random(pairs) < self.p, np.full(pairs, years), np.zeros((2, pairs))
        while left.any():
            rates = np.where(in_first, self.lambda01, self.lambda10) + 1e-100
            stay = np.minimum(generator.standard_exponential(pairs) / rates, left)
            spent += stay * np.array([in_first, ~in_first])
            in_first, left = ~in_first, left - stay
        first, second = self.states
        return first.sample(spent[0], pairs, generator) + second.sample(spent[1], pairs, generator)


def _fading(s: ComplexArray, years: Years) -> tuple[ComplexArray, ComplexArray]:
    """exp(-2 s t), and F."""
    exponent = s * (-2 * years)
    fade = np.exp(exponent)
    fall, small = fade - 1, np.abs(exponent) < 0.1
    fall[small] = np.expm1(exponent[small])
    return fade, fall / (-2 * s)
