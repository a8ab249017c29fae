"""Bilateral gamma (Kuchler and Tappe): one gamma process of rises less another of falls.

    exponent(z) = -cp log(1 - bp z) - cn log(1 + bn z)

The scales bp and bn are typical jump sizes, and cp and cn are speeds. With cp = cn it is variance gamma.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volstream.arrays import ComplexArray, FloatArray
from volstream.models.levy.fourier_model import JumpProcess
from volstream.models.levy.parameters import ARRIVAL_RATE, FALL_SCALE, RISE_SCALE
from volstream.numerics.fourier.law import Years, log1p


@dataclass(frozen=True, slots=True)
class BilateralGamma(JumpProcess):
    bp: float
    cp: float
    bn: float
    cn: float

    NAME = "bg"
    RANGES: ClassVar = {"bp": RISE_SCALE, "cp": ARRIVAL_RATE, "bn": FALL_SCALE, "cn": ARRIVAL_RATE}

    def exponent(self, z: ComplexArray) -> ComplexArray:
        return -self.cp * log1p(-self.bp * z) - self.cn * log1p(self.bn * z)

    def exponent_gradient(self, z: ComplexArray) -> ComplexArray:
        up, down = -self.bp * z, self.bn * z
        return np.array([self.cp * z / (1 + up), -log1p(up), -self.cn * z / (1 + down), -log1p(down)])

    def moment_range(self, years: Years) -> tuple[float, float]:
        return -1 / self.bn, 1 / self.bp

    def log_levy_density(self, jumps: FloatArray) -> FloatArray:
        rises, sizes = jumps > 0, np.abs(jumps)
        return np.log(np.where(rises, self.cp, self.cn) / sizes) - sizes / np.where(rises, self.bp, self.bn)

    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        """The speed that both sides have in common is a variance gamma process, whose noise is mirrored."""
        common = min(self.cp, self.cn)
        clock, rises, falls = (
            generator.gamma(speed * years, size=pairs)
            for speed in (common, self.cp - common, self.cn - common)
        )
        noise = np.sqrt(2 * self.bp * self.bn * clock) * generator.standard_normal(pairs)
        return self.bp * (clock + rises) - self.bn * (clock + falls) + np.outer([1, -1], noise)
