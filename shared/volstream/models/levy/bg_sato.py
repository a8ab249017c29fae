"""The Sato process of bilateral gamma: Z_t has the law of t^gamma Z_1, and independent increments.

Its skewness and kurtosis are the same at every maturity, where those of a Levy process fade.
Carr, Geman, Madan and Yor (2007); Madan and Schoutens (2019).
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volstream.arrays import ComplexArray, FloatArray
from volstream.models.levy.bilateral_gamma import BilateralGamma
from volstream.models.levy.fourier_model import FourierModel
from volstream.models.levy.parameters import RISE_SCALE
from volstream.numerics.fourier.law import Years


@dataclass(frozen=True, slots=True)
class BilateralGammaSato(FourierModel):
    bp: float
    cp: float
    bn: float
    cn: float
    gamma: float

    NAME = "bg-sato"
    RANGES: ClassVar = {**BilateralGamma.RANGES, "gamma": (0.05, 2.0)}

    @property
    def at_one_year(self) -> BilateralGamma:
        return BilateralGamma(self.bp, self.cp, self.bn, self.cn)

    @property
    def horizon_years(self) -> float:
        return math.exp(math.log(RISE_SCALE[1] / self.bp) / self.gamma)

    def cumulant(self, z: ComplexArray, years: Years) -> ComplexArray:
        return self.at_one_year.exponent(z * years**self.gamma)

    def cumulant_gradient(self, z: ComplexArray, years: Years) -> ComplexArray:
        slopes = self.at_one_year.exponent_gradient(z * years**self.gamma)
        return np.vstack([slopes, (self.bp * slopes[0] + self.bn * slopes[2]) * np.log(years)])

    def moment_range(self, years: Years) -> tuple[Years, Years]:
        stretch = years**self.gamma
        return -1 / (self.bn * stretch), 1 / (self.bp * stretch)

    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        return years**self.gamma * self.at_one_year.sample(1.0, pairs, generator)
