"""How time passes in a step, as a weighted sum over the poles p of one ordinary differential equation.

The Laplace-Carson transform of Dupire's equation, from prices f at the step's start, is

    u - s(x)^2 u'' / (2 p) = f

On a gamma clock, the prices after t years are that transform itself, at p = 1 / t. In calendar time they are
its inverse, which the trapezoidal rule gives along Talbot's contour, with the constants of Trefethen,
Weideman and Schmelzer. The contour scales with 1 / t, so a short step is no special case.
"""

from typing import NamedTuple

import numpy as np

from volstream.arrays import ComplexArray


class Clock(NamedTuple):
    poles: ComplexArray  # p t
    weights: ComplexArray  # the real part of the weighted sum is the answer


def _talbot(points: int) -> Clock:
    """The error falls as 3.9^-points. Half the points are conjugates of the others, and are left out."""
    angles = (np.arange(points // 2) + 0.5) * 2 * np.pi / points
    cotangents = 1 / np.tan(0.6407 * angles)
    poles = points * (0.5017 * angles * cotangents - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (cotangents - 0.6407 * angles * (1 + cotangents**2)) + 0.2645j
    return Clock(poles, -2j * np.exp(poles) * slopes / poles)


GAMMA = Clock(np.ones(1, np.complex128), np.ones(1, np.complex128))
CALENDAR = _talbot(24)
ROUGH_CALENDAR = _talbot(12)
