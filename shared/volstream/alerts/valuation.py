"""The value that the other quotes imply for each quote that may be wrong.

The surface says which expiries can be judged and where to look. Each suspect is then valued without itself.
"""

from typing import NamedTuple

import numpy as np

from volstream.alerts.error_bar import widen_errors
from volstream.alerts.local_smile import implied_by_others
from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.fit import Fit
from volstream.compiled import kernel

# With no more strikes than this, a surface can hide a wrong quote, so that every one is a suspect.
_SPARSE_STRIKES = 80
_WINDOW = 12  # strikes on each side of a suspect


class Valuation(NamedTuple):
    """For each row of the chain, in the quotes' own exercise style."""

    fair_value: FloatArray
    error: FloatArray  # one standard error; NaN where there is no verdict


def value_by_others(fit: Fit) -> Valuation:
    snapshot, targets, quotes = fit.snapshot, fit.targets, fit.snapshot.chain.quotes
    trusted = np.array([expiry.trusted for expiry in fit.report.expiries])
    value, error = fit.fair_value.copy(), np.where(snapshot.per_row(trusted), fit.curve_error, np.nan)
    owners = np.searchsorted(snapshot.expiries, targets.expiries)
    twins = _twins(targets.rows, quotes.expiry, quotes.strike)
    is_outside = (quotes.bid > value) | (quotes.ask < value)
    runs = _runs(targets.starts, trusted[owners], targets.bid, is_outside[targets.rows] | is_outside[twins])
    if len(runs):
        chosen, table = _corrections(fit, owners[runs[:, 0]], runs[:, 1:])
        for rows, (shift, spread) in ((twins[chosen], table[2:]), (targets.rows[chosen], table[:2])):
            value[rows], error[rows] = fit.fair_value[rows] + np.nan_to_num(shift), spread
    widen_errors(fit, value, error)
    return Valuation(value, error)


def _corrections(fit: Fit, expiries: IntArray, runs: IntArray) -> tuple[IntArray, FloatArray]:
    """The targets in the runs, and four lines of money.

    They are a shift from the surface and its error, for the target and then for its twin.
    """
    targets, curve = fit.targets, fit.snapshot.curve
    chosen = np.concatenate([np.arange(first, end) for first, end in runs.tolist()])
    starts = np.concatenate([[0], np.cumsum(runs[:, 1] - runs[:, 0])])
    moneyness, bid, ask = targets.moneyness[chosen], targets.bid[chosen], targets.ask[chosen]
    fitted = fit.surface.shape.time_values(curve.years[expiries], starts, moneyness)
    table = _smiles(starts, moneyness, bid, ask, targets.weight[chosen])
    table[::2] -= fitted
    # Far in a wing the smile says little, but the target's own spread still bounds the surface's error.
    bound = np.maximum(fitted - bid, ask - fitted)
    table[2:] = np.where(table[3] < bound, table[2:], (np.zeros_like(bound), bound))
    return chosen, table * np.repeat((curve.forwards * curve.discounts)[expiries], np.diff(starts))


@kernel
def _twins(rows: IntArray, expiry: IntArray, strike: FloatArray) -> IntArray:
    """The row of the other right at the same strike, or the row itself if there is none."""
    twins = rows.copy()
    for place, row in enumerate(rows):
        for other in (max(row - 1, 0), min(row + 1, len(strike) - 1)):
            if other != row and strike[other] == strike[row] and expiry[other] == expiry[row]:
                twins[place] = other
    return twins


@kernel
def _runs(starts: IntArray, trusted: BoolArray, bid: FloatArray, is_suspect: BoolArray) -> IntArray:
    """The stretches of targets around the suspects: the expiry of each, its first target and its end."""
    runs, count = np.empty((len(bid), 3), np.int64), 0
    for expiry in range(len(trusted)):
        first, end, bids = starts[expiry], starts[expiry + 1], 0
        for quote in range(first, end):
            bids += bid[quote] > 0
        for quote in range(first, end):
            if trusted[expiry] and (is_suspect[quote] or bids <= _SPARSE_STRIKES):
                if not count or runs[count - 1, 0] != expiry or runs[count - 1, 2] < quote - _WINDOW:
                    runs[count, 0], runs[count, 1] = expiry, max(quote - _WINDOW, first)
                    count += 1
                runs[count - 1, 2] = min(quote + _WINDOW + 1, end)
    return runs[:count]


@kernel
def _smiles(
    starts: IntArray, moneyness: FloatArray, bid: FloatArray, ask: FloatArray, weight: FloatArray
) -> FloatArray:
    table = np.empty((4, len(moneyness)))
    for run in range(len(starts) - 1):
        first, end = starts[run], starts[run + 1]
        part = implied_by_others(moneyness[first:end], bid[first:end], ask[first:end], weight[first:end])
        for line in range(4):
            for quote in range(first, end):
                table[line, quote] = part[line, quote - first]
    return table
