"""The median of a short array. NumPy's spends ten times as long on its arguments as on the work."""

import math

import numpy as np

from volstream.arrays import FloatArray


def median(values: FloatArray) -> float:
    """NaN if there are none, or if any is NaN."""
    ordered, count = np.sort(values), len(values)
    if not count or math.isnan(ordered[-1]):
        return math.nan
    return 0.5 * (float(ordered[(count - 1) // 2]) + float(ordered[count // 2]))
