"""A surface through the smiles of some expiries, with no arbitrage that those smiles do not hold.

- Before the first expiry, each strike keeps its vol. Scaling w by a factor in [0, 1] keeps g >= 0, as g is
  concave in that factor and is a square at zero.
- Between two expiries, prices at equal strike over forward are a mixture of the two: Itkin's (4.28), with
  a(t) the deviation at the money.
- After the last, the underlying goes on as a lognormal at the last vol at the money.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import erfcx

from volstream.arrays import FloatArray
from volstream.numerics.black import ROOT_TWO_PI
from volstream.surface.total_variance import VarianceSurface, density_factor

# Any law of Z makes exp(s Z) / E exp(s Z) rise with s in convex order, so the quadrature adds no arbitrage.
_NODES = np.linspace(-7, 7, 113)
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()


@dataclass(frozen=True, slots=True, eq=False)
class BetweenSmiles:
    """Smile j is read only at `years[j]`. A pin fixes the later smile's share at a time between two."""

    years: Sequence[float]
    smiles: Sequence[VarianceSurface]
    pins: Mapping[float, float] = field(default_factory=dict)

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        if years <= self.years[0]:
            return self.smiles[0].time_value(years, moneyness)
        if years > self.years[-1]:
            factors = self._factors(years)
            inner = moneyness[:, None] / factors
            values = self.smiles[-1].time_value(self.years[-1], inner.ravel()).reshape(inner.shape)
            intrinsic = np.maximum(np.where(moneyness[:, None] < 1, inner - 1, 1 - inner), 0)
            return (values + intrinsic) @ (_WEIGHTS * factors)
        mixed = np.zeros(len(moneyness))
        for index, share in self._mixture(years)[0]:
            if share:
                mixed += share * self.smiles[index].time_value(self.years[index], moneyness)
        return mixed

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        if years <= self.years[0]:
            return self.smiles[0].strike_slopes(years, moneyness)
        if years > self.years[-1]:
            factors = self._factors(years)
            inner = moneyness[:, None] / factors
            slope, density = self.smiles[-1].strike_slopes(self.years[-1], inner.ravel())
            return slope.reshape(inner.shape) @ _WEIGHTS, density.reshape(inner.shape) @ (_WEIGHTS / factors)
        slope, density = sum(
            share * np.array(self.smiles[index].strike_slopes(self.years[index], moneyness))
            for index, share in self._mixture(years)[0]
        )  # type: ignore[misc]
        return slope, density

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        if years <= self.years[0]:
            return self.smiles[0].local_variance(years, moneyness)
        if years > self.years[-1]:
            return np.full(len(moneyness), self._deviation(-1) ** 2 / self.years[-1])
        ((earlier, rest), (later, share)), speed = self._mixture(years)
        exponents, values, densities = np.stack(
            [self._unscaled(index, np.log(moneyness)) for index in (earlier, later)], axis=1
        )
        scales = np.exp(np.maximum(exponents - exponents.max(axis=0), -700))
        values, densities = scales * values, scales * densities
        variance = 2 * speed * (values[1] - values[0]) / (rest * densities[0] + share * densities[1])
        return np.where(variance >= 0, variance, np.nan)

    def _unscaled(self, index: int, k: FloatArray) -> FloatArray:
        """The time value and x^2 c'' less their common Gaussian factor, which may underflow, and its log."""
        slopes = self.smiles[index].variance_slopes(self.years[index], k)
        deviation = np.sqrt(slopes[0])
        h, t = np.abs(k) / deviation / np.sqrt(2), 0.5 * deviation / np.sqrt(2)
        value = 0.5 * ROOT_TWO_PI * (erfcx(h - t) - erfcx(h + t))
        return np.array([-h * h - t * t, value, density_factor(k, *slopes) / deviation])

    def _deviation(self, index: int) -> float:
        return float(np.sqrt(self.smiles[index].total_variance(self.years[index], np.zeros(1))[0]))

    def _factors(self, years: float) -> FloatArray:
        deviation = self._deviation(-1) * np.sqrt(years / self.years[-1] - 1)
        factors = np.exp(min(deviation, 20.0) * _NODES)
        return factors / (factors @ _WEIGHTS)

    def _mixture(self, years: float) -> tuple[list[tuple[int, float]], float]:
        """The two smiles with their shares, and the rate at which the later one's share grows."""
        later = int(np.searchsorted(self.years, years))
        start, end = self.years[later - 1], self.years[later]
        low, high = self._deviation(later - 1), self._deviation(later)
        knots = [(start, 0.0), *sorted(pin for pin in self.pins.items() if start < pin[0] < end), (end, 1.0)]
        piece = next(index for index, (time, _) in enumerate(knots) if time >= years)
        (start, first), (end, last) = knots[piece - 1 : piece + 1]
        low, high = low + first * (high - low), low + last * (high - low)
        # Variance at the money is linear in time. This form of the share holds when it is constant too.
        passed = (years - start) / (end - start)
        deviation = np.sqrt(low**2 + passed * (high**2 - low**2))
        share = last if years == end else first + (last - first) * passed * (high + low) / (deviation + low)
        speed = (last - first) * (high + low) / (2 * deviation * (end - start))
        return [(later - 1, 1 - share), (later, share)], speed
