"""Black-Scholes: Brownian motion, the one Levy process without jumps. It is priced in closed form."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volstream.arrays import ComplexArray, FloatArray, IntArray
from volstream.models.levy.fourier_model import LevyProcess
from volstream.models.levy.parameters import VOL
from volstream.numerics.black import black_time_values
from volstream.numerics.fourier.law import Years


@dataclass(frozen=True, slots=True)
class BlackScholes(LevyProcess):
    sigma: float

    NAME = "bs"
    RANGES: ClassVar = {"sigma": VOL}

    def exponent(self, z: ComplexArray) -> ComplexArray:
        return 0.5 * (self.sigma * z) ** 2

    def exponent_gradient(self, z: ComplexArray) -> ComplexArray:
        return np.array([self.sigma * z * z])

    def moment_range(self, years: Years) -> tuple[float, float]:
        return -math.inf, math.inf

    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        return np.outer([1, -1], generator.normal(0, self.sigma * math.sqrt(years), pairs))

    def time_values(self, years: FloatArray, starts: IntArray, moneyness: FloatArray) -> FloatArray:
        return black_time_values(moneyness, np.repeat(self.sigma * np.sqrt(years), np.diff(starts)))

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        return np.full(len(moneyness), self.sigma**2)
