"""The grid on which smiles are tabulated and checked."""

import numpy as np

from volstream.arrays import FloatArray


def log_strikes(width: FloatArray | float, reach: float, places: FloatArray) -> FloatArray:
    """For `places` from -1 to 1: even within about `width` of zero, and geometric from there to `reach`."""
    return width * np.sinh(places * np.arcsinh(reach / width))
