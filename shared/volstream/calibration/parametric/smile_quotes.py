"""Quotes as implied deviations (vol * sqrt(years)), in a table with one row for each expiry.

To first order a miss in deviation, times vega, is the miss in price. So a formula for the smile can be fitted
to the spreads without pricing anything. The loss is Cauchy's, in half-spreads: a formula that cannot meet
every quote then meets many, rather than just missing all.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import isotonic_regression

from volstream.arrays import BoolArray, FloatArray
from volstream.calibration.problem import Targets
from volstream.errors import FitError
from volstream.numerics.black import black_vega
from volstream.numerics.implied_vol import implied_deviations

# A spread under this share of the vol is luck, and must not let one quote rule the fit.
_TIGHTEST_SHARE = 1e-3
# Beside Cauchy's loss, two plain squares keep the misses that it forgives from growing large: that in price,
# over the chain's median half-spread, and that in vol points.
_PRICE_WEIGHT, _VOL_WEIGHT = 0.015, 0.01


@dataclass(frozen=True, eq=False)
class SmileQuotes:
    # One value for each expiry
    years: FloatArray
    width: FloatArray  # the deviation at the money, read off the quotes and made to rise with maturity
    # By expiry and quote. Short rows are padded with quotes of no weight.
    k: FloatArray
    goal: FloatArray  # of the mid, or of the ask where there is no bid
    precision: FloatArray  # one over the half-spread
    weight: FloatArray
    plain_weight: FloatArray  # of the squared miss
    two_sided: BoolArray

    @classmethod
    def of(cls, targets: Targets, strikes: int) -> Self:
        """At most `strikes` quotes an expiry, evenly chosen, which take on the weight of the rest."""
        two_sided, k = targets.bid > 0, np.log(targets.moneyness)
        goal = implied_deviations(np.where(two_sided, targets.mid, targets.ask), targets.moneyness)
        vega = black_vega(targets.moneyness, goal)
        precision = np.minimum(vega / targets.half_spread, 1 / (_TIGHTEST_SHARE * goal))
        chosen, weights, years, widths = [], [], [], []
        for expiry in range(len(targets.years)):
            own = np.arange(targets.starts[expiry], targets.starts[expiry + 1])
            own = own[precision[own] > 0]
            quoted = own[two_sided[own]]
            if not len(quoted):
                continue
            lone = own[~two_sided[own]]
            (kept, share), (bounds, _) = _evenly(quoted, strikes), _evenly(lone, strikes // 8)
            chosen.append(np.append(kept, bounds))
            weights.append(np.append(targets.weight[kept] * share, targets.weight[bounds]))
            years.append(targets.years[expiry])
            widths.append(np.interp(0.0, k[quoted], goal[quoted]))
        if not chosen:
            raise FitError("no quote has a mid that implies a vol")
        rows = np.zeros((len(chosen), max(map(len, chosen))), np.int64)
        weight = np.zeros(rows.shape)
        for expiry, (own, own_weights) in enumerate(zip(chosen, weights, strict=True)):
            rows[expiry], rows[expiry, : len(own)], weight[expiry, : len(own)] = own[0], own, own_weights
        width = isotonic_regression(widths, weights=(weight * two_sided[rows]).sum(axis=1)).x
        in_price = vega / np.median(targets.half_spread[two_sided])
        in_vol = 100 * two_sided / np.repeat(np.sqrt(targets.years), np.diff(targets.starts))
        plain = (_PRICE_WEIGHT * in_price[rows] ** 2 + _VOL_WEIGHT * in_vol[rows] ** 2) / precision[rows] ** 2
        return cls(
            np.array(years), width, k[rows], goal[rows], precision[rows], weight, plain, two_sided[rows]
        )

    @property
    def counts(self) -> np.ndarray:
        """Two-sided quotes, for each expiry."""
        return np.count_nonzero(self.two_sided & (self.weight > 0), axis=1)

    @cached_property
    def lowest(self) -> FloatArray:
        """Each expiry's least deviation that is quoted on both sides."""
        return np.minimum(np.where(self.two_sided, self.goal, np.inf).min(axis=1), self.width)

    def select(self, expiries: BoolArray) -> Self:
        return type(self)(*(getattr(self, each.name)[expiries] for each in fields(self)))

    def misses(self, variance: FloatArray) -> FloatArray:
        """In half-spreads."""
        deviation = np.sqrt(np.maximum(variance, 1e-6 * self.goal**2))
        misses = (deviation - self.goal) * self.precision
        return np.where(self.two_sided, misses, np.maximum(misses, 0))

    def losses(self, misses: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each quote's loss, and the weight of the square that touches that loss from above."""
        squares = misses * misses
        losses = np.log1p(squares) + self.plain_weight * squares
        return self.weight * losses, self.weight * (1 / (1 + squares) + self.plain_weight)

    def residuals(self, variance: FloatArray) -> FloatArray:
        """Their squares are the losses."""
        misses = self.misses(variance)
        return np.copysign(np.sqrt(self.losses(misses)[0]), misses)


def _evenly(rows: np.ndarray, limit: int) -> tuple[np.ndarray, float]:
    if len(rows) <= limit:
        return rows, 1.0
    return rows[np.arange(limit) * (len(rows) - 1) // (limit - 1)], len(rows) / limit
