"""Put prices between strikes, with no arbitrage. Itkin, Fitting Local Volatility, chapter 2.

On each interval the price is linear in a convex function of the strike, and so is convex there. The book
leaves open whether it is convex across a strike too. It is not, wherever the true density is lower than the
interpolant's own, as it is deep in the money. So each interval keeps only as much of its sag below the chord
as the strikes at its ends have room for.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.market.contracts import positive

Basis = Literal["x log x", "x^2"]
_ROUNDING = 1e-12


def interpolate_puts(
    strikes: ArrayLike, puts: ArrayLike, at: ArrayLike, basis: Basis = "x log x", limited: bool = True
) -> FloatArray:
    """Undiscounted puts at the strikes `at`, which lie within `strikes`. Units of the forward suit "x log x".

    With `limited` off this is the book's formula as it stands.
    """
    strikes, puts, at = positive(strikes, "strike"), np.asarray(puts, np.float64), positive(at, "strike")
    room = _room_at_strikes(strikes, puts)
    if ((at < strikes[0]) | (at > strikes[-1])).any():
        raise InputError(f"puts can be interpolated only from strike {strikes[0]:g} to {strikes[-1]:g}")
    curve, slope = _basis(basis, strikes)
    chord = np.diff(curve) / np.diff(strikes)
    # A basis that falls, as x log x does below 1 / e, would make the price concave: keep to the chord there.
    weight = np.divide(np.diff(puts), np.diff(curve), out=np.zeros(len(chord)), where=chord > 0)
    if limited:
        wanted = np.append(weight * (chord - slope[:-1]), 0) + np.append(0, weight * (slope[1:] - chord))
        share = np.divide(room, wanted, out=np.ones(len(room)), where=wanted > room)
        weight *= np.minimum(share[:-1], share[1:])
    sag = _basis(basis, at)[0] - np.interp(at, strikes, curve)
    return np.interp(at, strikes, puts) + weight[np.searchsorted(strikes[1:-1], at)] * sag


def _basis(basis: Basis, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    if basis == "x log x":
        return x * np.log(x), np.log(x) + 1
    if basis == "x^2":
        return x * x, 2 * x
    raise InputError(f"unknown basis {basis!r}: choose 'x log x' or 'x^2'")


def _room_at_strikes(strikes: FloatArray, puts: FloatArray) -> FloatArray:
    """How much the slope rises at each strike, on its way from zero to one."""
    if strikes.ndim != 1 or len(strikes) < 2 or puts.shape != strikes.shape or (np.diff(strikes) <= 0).any():
        raise InputError("interpolation needs two or more rising strikes, and a put for each")
    slopes = np.diff(puts, prepend=0) / np.diff(strikes, prepend=0)
    room = np.diff(slopes, append=1)
    sound = (room >= -_ROUNDING) & (puts >= 0)
    if not sound.all():
        raise InputError(f"the puts hold arbitrage around strike {strikes[np.argmin(sound)]:g}")
    return np.maximum(room, 0)
