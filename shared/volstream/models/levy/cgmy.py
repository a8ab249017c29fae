"""CGMY (Carr, Geman, Madan and Yor): jumps of size x arrive at the rate

    C exp(-G |x|) / |x|^(1 + Y) for falls,      C exp(-M x) / x^(1 + Y) for rises.

    exponent(z) = C Gamma(-Y) ((M - z)^Y - M^Y + (G + z)^Y - G^Y)

The gamma function has poles at Y = 0, which is variance gamma, and at Y = 1; the bracket vanishes at both.
So w^Y is replaced by w^n expm1((Y - n) log w) / (Y - n), with n the nearer pole. The bracket keeps its value.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import digamma

from volstream.arrays import ComplexArray, FloatArray
from volstream.models.levy.fourier_model import JumpProcess
from volstream.models.levy.jump_sampling import sample_jumps
from volstream.numerics.fourier.law import Years, log1p


@dataclass(frozen=True, slots=True)
class CGMY(JumpProcess):
    C: float
    G: float
    M: float
    Y: float

    NAME = "cgmy"
    # M above one keeps the forward finite, and Y below two the variance.
    RANGES: ClassVar = {"C": (1e-8, 1e8), "G": (0.01, 1e4), "M": (1.0001, 1e4), "Y": (-2.0, 1.999)}

    @property
    def _pole(self) -> int:
        return int(self.Y >= 0.5)

    @property
    def _factor(self) -> float:
        """C Gamma(-Y) (Y - n)."""
        return self.C * math.gamma(2 - self.Y) / (self.Y + self._pole - 1)

    def exponent(self, z: ComplexArray) -> ComplexArray:
        return self._factor * (self._side(self.M, -z) + self._side(self.G, z))

    def _side(self, rate: float, shift: ComplexArray) -> ComplexArray:
        """The stand-in for (rate + shift)^Y - rate^Y, written so that a small shift keeps its digits."""
        gap = self.Y - self._pole or 1e-100
        growth = np.expm1(gap * log1p(shift / rate)) * (rate**gap / gap)
        if not self._pole:
            return growth
        return (rate + shift) * growth + shift * (math.expm1(gap * math.log(rate)) / gap)

    def exponent_gradient(self, z: ComplexArray) -> ComplexArray:
        exponent = self.exponent(z)
        (by_g, falls), (by_m, rises) = self._side_slopes(self.G, z), self._side_slopes(self.M, -z)
        by_y = self._factor * (falls + rises) - exponent * (
            digamma(2 - self.Y) + 1 / (self.Y + self._pole - 1)
        )
        return np.array([exponent / self.C, by_g, by_m, by_y])

    def _side_slopes(self, rate: float, shift: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """Of the exponent in `rate`, and of `_side` in Y."""
        log_ratio, below_one = log1p(shift / rate), self.Y - 1 or 1e-100
        by_rate = (
            self.C * math.gamma(2 - self.Y) * rate**below_one / below_one * np.expm1(below_one * log_ratio)
        )
        gap = self.Y - self._pole if abs(self.Y - self._pole) > 1e-7 else 1e-7
        logs = np.append(log_ratio, 0) + math.log(rate)
        grown = np.expm1(gap * logs)
        by_y = np.append(rate + shift, rate) ** self._pole * (logs * (1 + grown) - grown / gap) / gap
        return by_rate, by_y[:-1] - by_y[-1]

    def moment_range(self, years: Years) -> tuple[float, float]:
        return -self.G, self.M

    def log_levy_density(self, jumps: FloatArray) -> FloatArray:
        return (
            math.log(self.C)
            - np.where(jumps > 0, self.M, -self.G) * jumps
            - (1 + self.Y) * np.log(np.abs(jumps))
        )

    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        return sample_jumps(self, years, pairs, generator)
