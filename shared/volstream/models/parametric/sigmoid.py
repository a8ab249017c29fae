"""Itkin's smile: a quadratic in a sigmoid, with a steepness of its own for each wing.

    w = level + centre_skew y / (1 + y^2) + |y| sqrt(T) (skew Y + kurtosis Y^2)
    y = k / sqrt(T) - centre,     Y = -erf(alpha y) / alpha below the centre, and the same with beta above

with y tanh(1000 y) for |y|. Fitting Local Volatility, (4.6) and (4.7).
"""

from typing import Self

import numpy as np
from pydantic import model_validator
from scipy.special import erf

from volstream.arrays import FloatArray
from volstream.models.parametric.parameters import Positives, Reals
from volstream.models.parametric.smiles import Smiles
from volstream.surface.total_variance import Slopes

_SHARPNESS = 1000.0


class Sigmoid(Smiles):
    NAMES = ("level", "centre_skew", "centre", "skew", "kurtosis", "alpha", "beta")

    level: Positives
    centre_skew: Reals
    centre: Reals
    skew: Reals
    kurtosis: Reals
    alpha: Positives
    beta: Positives

    @model_validator(mode="after")
    def _check_wings(self) -> Self:
        if (np.array(wing_slopes(self.values)) < 0).any():
            raise ValueError("variance must not fall in a wing: -kurtosis / alpha <= skew <= kurtosis / beta")
        return self

    @staticmethod
    def formula(values: FloatArray, years: FloatArray | float, k: FloatArray) -> FloatArray:
        level, centre_skew, centre, skew, kurtosis, alpha, beta = values
        y = k / np.sqrt(years) - centre
        steepness = np.where(y > 0, beta, alpha)
        sigmoid = -erf(steepness * y) / steepness
        wings = y * np.tanh(_SHARPNESS * y) * sigmoid * (skew + kurtosis * sigmoid)
        return level + centre_skew * y / (1 + y * y) + np.sqrt(years) * wings

    @classmethod
    def formula_slopes(cls, values: FloatArray, years: FloatArray | float, k: FloatArray) -> Slopes:
        level, centre_skew, centre, skew, kurtosis, alpha, beta = values
        root = np.sqrt(years)
        y = k / root - centre
        steepness = np.where(y > 0, beta, alpha)
        # Each factor, with its first and second derivatives in y.
        sigmoid = -erf(steepness * y) / steepness
        sigmoid1 = -2 / np.sqrt(np.pi) * np.exp(-np.minimum((steepness * y) ** 2, 100))
        sigmoid2 = -2 * steepness**2 * y * sigmoid1
        rise = root * (skew + 2 * kurtosis * sigmoid)
        wing, wing1 = root * sigmoid * (skew + kurtosis * sigmoid), rise * sigmoid1
        wing2 = rise * sigmoid2 + 2 * root * kurtosis * sigmoid1**2
        sign = np.tanh(_SHARPNESS * y)
        sign1 = _SHARPNESS * (1 - sign * sign)
        size, size1, size2 = y * sign, sign + y * sign1, 2 * sign1 * (1 - _SHARPNESS * y * sign)
        bell = 1 / (1 + y * y)
        variance = level + centre_skew * y * bell + size * wing
        slope = centre_skew * (2 * bell - 1) * bell + size1 * wing + size * wing1
        bend = (
            2 * centre_skew * y * (1 - 4 * bell) * bell**2 + size2 * wing + 2 * size1 * wing1 + size * wing2
        )
        return variance, slope / root, bend / years


def wing_slopes(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """dw/d|k| far to the left and far to the right."""
    skew, kurtosis, alpha, beta = values[3:]
    return (kurtosis / alpha + skew) / alpha, (kurtosis / beta - skew) / beta
