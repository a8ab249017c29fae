"""The two transforms of Carr and Madan, each inverted by one FFT and interpolated in log-strike."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import map_coordinates

from volstream.arrays import ComplexArray, FloatArray
from volstream.errors import InputError
from volstream.numerics.black import black_time_values
from volstream.numerics.fourier.law import Law, Moments, frequency_cutoff, moment, within_bounds

MOST_POINTS = 2**18
_TOLERANCE = 1e-9
# Grid points to each shortest wave, so that the spline adds no error of its own.
_OVERSAMPLING = 4


def carr_madan_time_values(
    law: Law, years: float, moneyness: FloatArray, damping: float | None = None
) -> FloatArray:
    """From the transform of exp(damping * log-strike) times the call."""
    moments = Moments(law, np.array([years]))
    most = float(np.min(law.moment_range(years)[1])) - 1
    if damping is None:
        damping = min(1.5, 0.5 * float(moments.reach(4.0)[1, 0]))
    elif not 0 < damping < most:
        raise InputError(f"damping must be above 0 and, for this model, below {most:.6g}, not {damping:g}")

    def transform(v: FloatArray) -> ComplexArray:
        z = 1 + damping + 1j * v
        return moment(law, z, years) / (z * (z - 1))

    low, high = moments.support(_TOLERANCE)
    # The damped call falls off at these rates on its two sides, and must be gone within one period.
    period = max(high - low, -np.log(_TOLERANCE) / min(damping, most - damping))
    log_strikes = np.clip(np.log(moneyness), low, high)
    damped = _invert(transform, period, frequency_cutoff(law, years, 1 + damping, _TOLERANCE), log_strikes)
    values = damped * np.exp(-damping * log_strikes) - np.maximum(1 - moneyness, 0)
    return within_bounds(values * ((low < log_strikes) & (log_strikes < high)), moneyness)


def time_value_fft(law: Law, years: float, moneyness: FloatArray) -> FloatArray:
    """From the transform of the time value, which needs no damping.

    The time value has a kink at the forward. Black's has the same one, so only the difference is inverted.
    """
    half = np.full(1, 0.5 + 0j)
    variance = -8 * float(np.log(moment(law, half, years).real[0]))

    def transform(v: FloatArray) -> ComplexArray:
        z = 1 + 1j * v
        return (moment(law, z, years) - np.exp(0.5 * variance * z * (z - 1))) / (z * (z - 1))

    low, high = Moments(law, np.array([years])).support(_TOLERANCE)
    cutoff = max(frequency_cutoff(law, years, 1.0, _TOLERANCE), 7 / np.sqrt(variance))
    log_strikes = np.clip(np.log(moneyness), low, high)
    values = _invert(transform, 2 * (high - low), cutoff, log_strikes)
    values += black_time_values(moneyness, np.full(len(moneyness), np.sqrt(variance)))
    return within_bounds(values * ((low < log_strikes) & (log_strikes < high)), moneyness)


def _invert(
    transform: Callable[[FloatArray], ComplexArray], period: float, cutoff: float, log_strikes: FloatArray
) -> FloatArray:
    """The midpoint rule, which never meets the removable pole at frequency zero."""
    spacing = 2 * np.pi / period
    points = int(min(2 ** np.ceil(np.log2(cutoff / spacing + 64)), MOST_POINTS))
    size = _OVERSAMPLING * points
    grid = np.fft.fftfreq(size) * period
    sums = np.fft.fft(transform(spacing * (np.arange(points) + 0.5)), size) * np.exp(-0.5j * spacing * grid)
    places = (log_strikes / period + 0.5) * size
    return spacing / np.pi * map_coordinates(np.fft.fftshift(sums.real), [places], order=5, mode="nearest")
