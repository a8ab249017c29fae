"""From deltas to strikes, on several maturities at once."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.numerics.implied_vol import implied_deviations
from volstream.surface.shape import Shape

_LADDER = np.sinh(np.linspace(-4, 4, 41))  # in at-the-money deviations
_FURTHEST = 20.0  # in log strike
_TOLERANCE, _MOST_ROUNDS = 1e-9, 30


def deviations_at(shape: Shape, years: FloatArray, logs: FloatArray) -> FloatArray:
    """Vols times the root of the years. `logs`, of strike over forward, has a row for each maturity."""
    moneyness = np.exp(logs).ravel()
    values = shape.time_values(years, np.arange(len(years) + 1) * logs.shape[1], moneyness)
    return implied_deviations(values, moneyness).reshape(logs.shape)


def at_deltas(
    shape: Shape, years: FloatArray, deltas: FloatArray, tolerance: float = _TOLERANCE
) -> tuple[FloatArray, FloatArray]:
    """Log moneyness and deviation where Black's forward delta, below zero for a put, is as given.

    `deltas` has a row for each maturity. NaN where no strike has that delta. On a smile with no arbitrage,
    d1 falls as the strike rises, so a ladder of strikes brackets each, and false position closes in.
    """
    from scipy.special import ndtri  # slow to import, and most commands never need it

    wanted = np.sign(deltas) * ndtri(np.abs(deltas))
    widths = np.nan_to_num(deviations_at(shape, years, np.zeros((len(years), 1))), nan=1e-6)
    ladder = np.clip(0.5 * widths**2 + widths * _LADDER, -_FURTHEST, _FURTHEST)
    steps = _d1(ladder, deviations_at(shape, years, ladder))
    above = (steps[:, None, :] > wanted[:, :, None]).sum(axis=2)
    found, rows = (above > 0) & (above < len(_LADDER)), np.arange(len(years))[:, None]
    after = np.clip(above, 1, len(_LADDER) - 1)
    kept, logs = ladder[rows, after - 1], ladder[rows, after]
    kept_miss, miss = steps[rows, after - 1] - wanted, steps[rows, after] - wanted
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            step = miss * (logs - kept) / (miss - kept_miss)
            trial = np.where(found & np.isfinite(step), logs - step, logs)
            deviations = deviations_at(shape, years, trial)
            trial_miss = _d1(trial, deviations) - wanted
            # Anderson and Björck's weight stops one end of the bracket from staying for ever.
            crossed, weight = trial_miss * miss < 0, 1 - trial_miss / miss
            kept_miss = np.where(crossed, miss, kept_miss * np.where(weight > 0, weight, 0.5))
            kept, logs, miss = np.where(crossed, logs, kept), trial, trial_miss
            if not (found & (np.abs(miss) > tolerance)).any():
                break
    found &= np.abs(miss) < max(tolerance, 1e-6)
    return np.where(found, logs, np.nan), np.where(found, deviations, np.nan)


def _d1(logs: FloatArray, deviations: FloatArray) -> FloatArray:
    """Where a price underflows, any small deviation gives a d1 that is far out."""
    deviations = np.fmax(deviations, 1e-9)
    return 0.5 * deviations - logs / deviations
