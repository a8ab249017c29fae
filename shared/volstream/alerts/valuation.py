"""The value that the other quotes imply for each quote, and how far that can be relied on."""

import math
from typing import NamedTuple

import numpy as np

from volstream.alerts.sparse_smile import implied_by_others
from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.calibration.fit import Fit
from volstream.compiled import kernel

# An expiry with no more two-sided strikes than this is valued by a stiff smile, and not by the surface.
SPARSE_STRIKES = 80
_MOST_LEVERAGE = 0.8
_NEIGHBOURS = 3  # on each side
KN = np.array([0.45, 1.0, 0.2])


class Valuation(NamedTuple):
    """For each row of the chain."""

    fair_value: FloatArray
    error: FloatArray  # one standard error; NaN where there is no verdict


def value_by_others(fit: Fit) -> Valuation:
    snapshot, quotes, curve = fit.snapshot, fit.snapshot.chain.quotes, fit.snapshot.curve
    trusted = np.array([expiry.trusted for expiry in fit.report.expiries])
    value, error = _without_own_pull(fit.fair_value, fit.error, fit.leverage, quotes.bid, quotes.ask)
    _revalue_sparse(fit, trusted, value, error)
    forward_doubts = snapshot.forward_errors * curve.forwards * curve.discounts
    contracts = (quotes.strike, quotes.is_call, quotes.bid, quotes.ask, snapshot.european_ask)
    _widen_errors(
        snapshot.starts, trusted, curve.forwards, forward_doubts, *contracts, fit.fair_value, value, error, KN
    )
    return Valuation(value, error)


@kernel
def _without_own_pull(
    fitted: FloatArray, fitted_error: FloatArray, leverage: FloatArray, bid: FloatArray, ask: FloatArray
) -> tuple[FloatArray, FloatArray]:
    value, error = np.empty(len(fitted)), np.empty(len(fitted))
    for row in range(len(fitted)):
        free = 1 - min(leverage[row], _MOST_LEVERAGE) if bid[row] <= ask[row] else 1.0
        pull = (0.5 * (bid[row] + ask[row]) - fitted[row]) * (1 / free - 1) if free < 1 else 0.0
        value[row], error[row] = fitted[row] - pull, fitted_error[row] / math.sqrt(free)
    return value, error


def _revalue_sparse(fit: Fit, trusted: BoolArray, value: FloatArray, error: FloatArray) -> None:
    snapshot, targets, curve = fit.snapshot, fit.targets, fit.snapshot.curve
    owners = np.searchsorted(snapshot.expiries, targets.expiries)
    is_sparse = np.add.reduceat(targets.bid > 0, targets.starts[:-1], dtype=np.int64) <= SPARSE_STRIKES
    for fitted in np.flatnonzero(is_sparse & trusted[owners]).tolist():
        expiry, own = owners[fitted], targets.quotes_of(fitted)
        table = implied_by_others(targets, fitted)
        table[::2] -= fit.surface.shape.time_value(float(targets.years[fitted]), targets.moneyness[own])
        table *= curve.forwards[expiry] * curve.discounts[expiry]
        first, end = snapshot.starts[expiry : expiry + 2]
        _overlay(
            first, end, targets.rows[own], snapshot.chain.quotes.strike, fit.fair_value, table, value, error
        )


@kernel
def _overlay(
    first: int,
    end: int,
    rows: IntArray,
    strike: FloatArray,
    fitted: FloatArray,
    table: FloatArray,
    value: FloatArray,
    error: FloatArray,
) -> None:
    """A fitted quote is valued without itself, and the other right at its strike with it."""
    place = 0
    for row in range(first, end):
        while place < len(rows) - 1 and strike[rows[place]] < strike[row]:
            place += 1
        line = 0 if rows[place] == row else 2
        if strike[rows[place]] == strike[row] and table[line + 1, place] >= 0:
            value[row], error[row] = fitted[row] + table[line, place], table[line + 1, place]
        else:
            value[row], error[row] = fitted[row], np.nan


@kernel
def _widen_errors(
    starts: IntArray,
    trusted: BoolArray,
    forwards: FloatArray,
    forward_doubts: FloatArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    european_ask: FloatArray,
    fitted: FloatArray,
    value: FloatArray,
    error: FloatArray,
    kn: FloatArray,
) -> None:
    """For a quote that misses its value, add what the error bar of a fit leaves out."""
    for expiry in range(len(trusted)):
        first, end = starts[expiry], starts[expiry + 1]
        for row in range(first, end):
            if not trusted[expiry]:
                error[row] = np.nan
            elif bid[row] > value[row] or ask[row] < value[row]:
                misfit, half_spread = _neighbourhood(row, first, end, is_call, bid, ask, value)
                if bid[row] <= ask[row]:
                    half_spread = 0.5 * (ask[row] - bid[row])
                variance = error[row] ** 2 + (kn[0] * half_spread) ** 2 + (kn[1] * misfit) ** 2
                if is_call[row] == (strike[row] < forwards[expiry]):
                    variance += forward_doubts[expiry] ** 2
                if ask[row] > european_ask[row]:
                    variance += (kn[2] * (ask[row] - european_ask[row])) ** 2
                error[row] = math.sqrt(variance)


@kernel
def _neighbourhood(
    row: int, first: int, end: int, is_call: BoolArray, bid: FloatArray, ask: FloatArray, value: FloatArray
) -> tuple[float, float]:
    """Of the nearest strikes of the same right: the second worst miss of a spread, and the mean half-spread.

    The worst miss is passed over, as that quote may be wrong too.
    """
    worst = second = spreads = 0.0
    count = 0
    for step in (-1, 1):
        other, seen = row + step, 0
        while first <= other < end and seen < _NEIGHBOURS:
            if is_call[other] == is_call[row] and ask[other] > 0 and not bid[other] > ask[other]:
                low = bid[other] if bid[other] > 0 else 0.0
                miss = max(low - value[other], value[other] - ask[other])
                worst, second = max(worst, miss), max(second, min(worst, miss))
                spreads += ask[other] - low
                seen += 1
            other += step
        count += seen
    return second, 0.5 * spreads / count
