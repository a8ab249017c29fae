"""Variance gamma (Madan, Carr and Chang): a Brownian motion with drift theta and vol sigma, whose time is
a gamma process of mean t and variance nu t.

    exponent(z) = -log(1 - theta nu z - sigma^2 nu z^2 / 2) / nu
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volstream.arrays import ComplexArray, FloatArray
from volstream.errors import InputError
from volstream.models.levy.fourier_model import JumpProcess
from volstream.models.levy.parameters import DRIFT, VARIANCE_RATE, VOL
from volstream.numerics.fourier.law import Years, log1p

_NEARLY_ONE = 0.9999


@dataclass(frozen=True, slots=True)
class VarianceGamma(JumpProcess):
    sigma: float
    nu: float
    theta: float

    NAME = "vg"
    RANGES: ClassVar = {"sigma": VOL, "nu": VARIANCE_RATE, "theta": DRIFT}

    def check(self) -> None:
        growth = self.nu * (self.theta + 0.5 * self.sigma**2)
        if growth > _NEARLY_ONE:
            raise InputError(
                f"variance gamma needs nu * (theta + sigma^2 / 2) below 1 to have a forward, not {growth:g}"
            )

    def exponent(self, z: ComplexArray) -> ComplexArray:
        return log1p(self._bend(z)) * (-1 / self.nu)

    def exponent_gradient(self, z: ComplexArray) -> ComplexArray:
        bend = self._bend(z)
        by_theta = z / (1 + bend)
        return np.array([self.sigma * z * by_theta, (log1p(bend) - bend / (1 + bend)) / self.nu**2, by_theta])

    def _bend(self, z: ComplexArray) -> ComplexArray:
        return z * (-self.theta * self.nu - 0.5 * self.sigma**2 * self.nu * z)

    def moment_range(self, years: Years) -> tuple[Years, Years]:
        return self.orders_at(1.0)

    def orders_at(self, depth: Years) -> tuple[Years, Years]:
        """The two real z at which exp(-nu * exponent) is 1 - depth."""
        larger = abs(self.theta) + (self.theta**2 + 2 * self.sigma**2 * depth / self.nu) ** 0.5
        near, far = 2 * depth / (self.nu * larger), larger / self.sigma**2
        return (-near, far) if self.theta < 0 else (-far, near)

    def log_levy_density(self, jumps: FloatArray) -> FloatArray:
        low, high = self.orders_at(1.0)
        return -np.where(jumps > 0, high, low) * jumps - np.log(self.nu * np.abs(jumps))

    def sample(self, years: Years, pairs: int, generator: np.random.Generator) -> FloatArray:
        """`years` may differ from pair to pair, which lets other models run this one on their own clock."""
        clock = generator.gamma(years / self.nu, self.nu, pairs)
        noise = self.sigma * np.sqrt(clock) * generator.standard_normal(pairs)
        return self.theta * clock + np.outer([1, -1], noise)
