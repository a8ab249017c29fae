"""Every series is fitted as if it were daily and calm, so that one set of bounds serves ticks and months.

The models keep their form when time and price are rescaled, and the results are scaled back exactly.
"""

import math
from dataclasses import dataclass
from typing import Self

from volstream.filtering.estimation.maximise import Maximum
from volstream.filtering.estimation.returns import Returns

_PER_YEAR, _DEVIATION = 252.0, 1e-3
# The powers of size and of speed in each parameter's dimension.
_POWERS = {
    "drift": (1, 1),
    "theta": (1, 1),
    "sigma": (1, 0.5),
    "nu": (0, -1),
    "kappa": (0, 1),
    "lambda": (0, 0.5),
    "lambda01": (0, 1),
    "lambda10": (0, 1),
    "p": (0, 0),
    "rho": (0, 0),
}


@dataclass(frozen=True, slots=True)
class Units:
    standard: Returns
    size: float
    speed: float

    @classmethod
    def of(cls, returns: Returns) -> Self:
        size = float(returns.values.std()) / _DEVIATION
        standard = Returns(returns.values / size, _PER_YEAR, returns.noise / size)
        return cls(standard, size, returns.per_year / _PER_YEAR)

    def factor(self, name: str) -> float:
        size, speed = _POWERS.get(name) or _POWERS[name.rstrip("01")]
        return self.size**size * self.speed**speed

    def log_likelihood(self, standard: float) -> float:
        return standard - len(self.standard.values) * math.log(self.size)

    def restore(self, found: Maximum) -> Maximum:
        values = {name: value * self.factor(name) for name, value in found.values.items()}
        errors = {name: error and error * self.factor(name) for name, error in found.errors.items()}
        return Maximum(values, errors, self.log_likelihood(found.log_likelihood), found.converged)
