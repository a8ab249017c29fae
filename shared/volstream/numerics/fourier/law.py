"""What the pricers ask of a model, and what they can work out from it.

A model gives K(z, t) = log E exp(z Z_t), so its characteristic function is exp(K(i u, t)). The log of the
underlying over its forward is X_t = Z_t + drift, with drift = -K(1, t).
"""

from typing import Protocol

import numpy as np

from volstream.arrays import ComplexArray, FloatArray

Years = float | FloatArray

# Moments are probed at these shares of the way to the first infinite one, or to the highest order.
_LADDER = 0.95 * 0.5 ** np.arange(20)
_HIGHEST_ORDER = 1e5
_POLES = np.array([0.0, 1.0])[:, None, None]
_CIRCLE_POINTS = 32


class Law(Protocol):
    def cumulant(self, z: ComplexArray, years: Years) -> ComplexArray:
        """K(z, t), continued to all z off the real axis. Z_t must have no drift of its own."""

    def moment_range(self, years: Years) -> tuple[Years, Years]:
        """Real z, one below zero and one above one, between which K is finite."""


class Moments:
    """Real moments of X_t on a ladder of orders, by side (below 0, above 1), maturity and rung."""

    def __init__(self, law: Law, years: FloatArray) -> None:
        low, high = law.moment_range(years)
        room = np.empty((2, len(years), 1))
        room[0, :, 0], room[1, :, 0] = np.maximum(low, -_HIGHEST_ORDER), np.minimum(high - 1, _HIGHEST_ORDER)
        orders = np.ones((2, len(years), len(_LADDER) + 1))
        self.orders = orders[..., 1:] = _POLES + room * _LADDER
        with np.errstate(all="ignore"):
            values = law.cumulant(orders.astype(np.complex128), years[:, None]).real
        self.drift: FloatArray = -values[0, :, 0]
        self.logs: FloatArray = values[..., 1:] + self.orders * self.drift[:, None]

    def reach(self, log_moment: float) -> FloatArray:
        """By side and maturity, how far from 0 or 1 an order can go with its log moment under the limit."""
        tame = np.abs(self.logs) <= log_moment
        tame[..., -1] = True
        return np.where(tame, np.abs(self.orders - _POLES), 0.0).max(axis=2)

    def support(self, tolerance: float) -> tuple[float, float]:
        """Log moneyness beyond which the first maturity's options are worth under `tolerance` (Chernoff)."""
        bounds = (self.logs[:, 0] - np.log(tolerance)) / np.abs(self.orders[:, 0] - _POLES[:, 0])
        below, above = np.where(np.isfinite(bounds), bounds, np.inf).min(axis=1)
        return -float(below), float(above)


def moment(law: Law, z: ComplexArray, years: float) -> ComplexArray:
    """E exp(z X_t)."""
    return np.exp(law.cumulant(z, years) - z * law.cumulant(np.ones(1, np.complex128), years).real)


def cumulants(law: Law, years: float) -> FloatArray:
    """The first four of Z_t, by Cauchy's formula on a circle, which loses no digits as differences do."""
    below, above = Moments(law, np.array([years])).reach(0.1)[:, 0]
    radius = 0.4 * min(below, 1 + above)
    circle = radius * np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
    taylor = np.fft.fft(law.cumulant(circle, years))[1:5].real / _CIRCLE_POINTS
    return taylor * np.array([1, 2, 6, 24]) / radius ** np.arange(1, 5)


def frequency_cutoff(law: Law, years: float, order: float, tolerance: float) -> float:
    """The frequency u past which |E exp((order + i u) X_t)| / u^2 adds up to less than `tolerance`."""
    frequencies = np.geomspace(1.0, 1e7, 57)
    matters = np.abs(moment(law, order + 1j * frequencies, years)) > tolerance * frequencies
    return 1.4 * float(frequencies[matters].max(initial=10.0))


def within_bounds(time_values: FloatArray, moneyness: FloatArray) -> FloatArray:
    return np.minimum(np.maximum(time_values, 0.0), np.minimum(moneyness, 1.0))


def log1p(w: ComplexArray) -> ComplexArray:
    """NumPy's own loses the digits of a small complex argument, and is several times slower."""
    x, y = w.real, w.imag
    shifted, excess = 1 + x, x * (2 + x) + y * y
    result = np.empty(w.shape, np.complex128)
    result.real, result.imag = 0.5 * np.log1p(np.maximum(excess, -0.99)), np.arctan2(y, shifted)
    near_zero = excess < -0.99
    if near_zero.any():
        result.real[near_zero] = np.log(np.hypot(shifted[near_zero], y[near_zero]))
    return result
