"""The natural unit of log strike at an expiry."""

from datetime import datetime

import numpy as np

from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.exercise import usable_deviations
from volstream.surface.surface import Surface


def standard_deviation(surface: Surface, expiry: datetime) -> float:
    """The at-the-money vol times the root of the years. Always a number above zero."""
    at_forward = np.ones(1)
    value = surface.calendar_shape.time_value(surface.years(expiry), at_forward)
    return float(usable_deviations(implied_deviations(value, at_forward))[0])
