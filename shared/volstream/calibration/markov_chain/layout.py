"""A first model for a chain: its intervals, nodes and grid follow the quotes, and its laws their variance."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.problem import Prior, Targets
from volstream.errors import FitError
from volstream.models.markov_chain.bg_local import REACH, BilateralGammaLocal
from volstream.models.markov_chain.grid import Grid
from volstream.numerics.implied_vol import implied_deviations

INTERVALS = 7
# The paper's nodes, which suit a deviation of about this size. Each interval scales them to its own.
_NODES, _NODE_DEVIATION = np.array([-0.5, -0.2, -0.1, -0.05, 0.05, 0.15, 0.3]), 0.15
# Up and down: the size of a jump over the deviation, and its share of the variance.
_JUMP_SIZES, _VARIANCE_SHARES = np.array([0.3, 0.7]), np.array([0.35, 0.65])


def first_model(targets: Targets, states: int) -> BilateralGammaLocal:
    """The same law at every price."""
    deviations, last = _deviations(targets), _last_expiries(targets.years)
    ends, widths = targets.years[last], deviations[last]
    variances = np.maximum(
        np.diff(widths**2, prepend=0.0) / np.diff(ends, prepend=0.0), 0.2 * widths**2 / ends
    )
    scales = np.minimum(widths[:, None] * _JUMP_SIZES, 0.4)
    laws = np.stack([scales, variances[:, None] * _VARIANCE_SHARES / scales**2], axis=2).reshape(-1, 4, 1)
    nodes = np.minimum(widths, 1.0)[:, None] * _NODES / _NODE_DEVIATION
    points = np.log(targets.moneyness[targets.bid > 0])
    lowest = max(1.3 * min(points.min(), -5 * widths[-1], -0.5), -REACH)
    highest = min(1.3 * max(points.max(), 4 * widths[-1], 0.3), REACH)
    grid = Grid(states, float(np.clip(0.5 * deviations[0], 5e-4, 0.1)), float(lowest), float(highest))
    return BilateralGammaLocal(ends[:-1], nodes, np.repeat(laws, len(_NODES), axis=2), grid)


def carried_laws(prior: Prior | None, layout: BilateralGammaLocal, horizon: float) -> FloatArray | None:
    """The prior's laws on the same dates and at the same moneyness, moved as the filter advises."""
    if prior is None or not isinstance(prior.shape, BilateralGammaLocal):
        return None
    middles = 0.5 * (np.append(0.0, layout.breaks) + np.append(layout.breaks, horizon))
    earlier = np.searchsorted(prior.shape.breaks, prior.maturities(middles)).tolist()
    laws = np.array([prior.shape.laws_at(*each) for each in zip(earlier, layout.nodes, strict=True)])
    laws[:, 1::2] *= np.exp(prior.guidance.shift(middles[:, None], layout.nodes))[:, None]
    return laws


def _deviations(targets: Targets) -> FloatArray:
    """At the money, for each expiry. They never fall."""
    implied = np.where(targets.bid > 0, implied_deviations(targets.mid, targets.moneyness), np.nan)
    deviations = np.full(len(targets.years), np.nan)
    for expiry in range(len(deviations)):
        own = targets.quotes_of(expiry)
        if (known := implied[own] > 0).any():
            deviations[expiry] = np.interp(1.0, targets.moneyness[own][known], implied[own][known])
    if not (known := deviations > 0).any():
        raise FitError("bg-local needs a quote whose mid implies a vol, and found none")
    return np.maximum.accumulate(
        np.maximum(np.interp(targets.years, targets.years[known], deviations[known]), 1e-4)
    )


def _last_expiries(years: FloatArray) -> list[int]:
    """The one that ends each interval. The paper's dates are nearly even in the cube root of time."""
    count, roots, last = min(INTERVALS, len(years)), np.cbrt(years), [-1]
    progress = 0.5 * (roots / roots[-1] + np.arange(1, len(years) + 1) / len(years))
    for interval in range(1, count + 1):
        nearest = int(np.abs(progress - interval / count).argmin())
        last.append(min(max(nearest, last[-1] + 1), len(years) - 1 - count + interval))
    return last[1:]
