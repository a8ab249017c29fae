"""Prices of the quotes and their derivatives in every parameter, from one pass of the forward equation.

The derivative of a matrix exponential is costly, so the search steps through time with a rational function of
the rates in its place: a sum of three powers of one inverse, of third order, which damps the fastest rates to
zero. The derivatives are exactly those of that scheme, and ride along as further rows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from volstream.arrays import FloatArray
from volstream.calibration.least_squares import Linearised
from volstream.calibration.problem import Targets
from volstream.models.markov_chain.gaussian_process import interpolation_weights
from volstream.models.markov_chain.generator import generator
from volstream.models.markov_chain.grid import Grid

_GAMMA = 0.43586652150845900  # the root of 6 g^3 - 18 g^2 + 9 g - 1 that makes the step stable
_MIXTURE = np.linalg.solve([[1, 1, 1], [1, 2, 3], [1, 3, 6]], [1, 1 / _GAMMA, 0.5 / _GAMMA**2])
_STEPS_TO_AN_EXPIRY = 20  # no step is longer than this fraction of the time that it leads to


class _Leg(NamedTuple):
    """From one expiry or break to the next."""

    interval: int
    expiry: int | None
    steps: int
    implicit_years: float


class QuotePricer:
    def __init__(self, targets: Targets, breaks: FloatArray, nodes: FloatArray, grid: Grid) -> None:
        self._targets, self._grid, self._payoffs = targets, grid, grid.payoffs(targets.moneyness)
        self._weights = [interpolation_weights(row, np.log(grid.states)).T.copy() for row in nodes]
        self._legs = list(_legs(targets.years, breaks))

    def __call__(self, log_laws: FloatArray) -> Linearised:
        """`log_laws` is by [interval, parameter, node], and so are the columns of the Jacobian."""
        pairs = zip(log_laws, self._weights, strict=True)
        chains = [generator(self._grid.states, np.exp(logs @ weights)) for logs, weights in pairs]
        inverses = [_inverse(chains[leg.interval][0], leg.implicit_years) for leg in self._legs]
        values = self._walk(inverses, None)[:, 0]
        return values, lambda: self._walk(inverses, [slopes for _, slopes in chains])[:, 1:]

    def _walk(self, inverses: list[FloatArray], slopes: list[FloatArray] | None) -> FloatArray:
        """The first row holds the masses; the others, their derivatives in the intervals reached so far."""
        block = 0 if slopes is None else len(slopes[0]) * len(self._weights[0])
        rows, priced = self._grid.start[None], np.zeros((len(self._targets), 1 + block * len(self._weights)))
        for leg, inverse in zip(self._legs, inverses, strict=True):
            rows = np.vstack([rows, np.zeros((1 + block * (leg.interval + 1) - len(rows), rows.shape[1]))])
            for _ in range(leg.steps):
                power, rows = rows, np.zeros_like(rows)
                for share in _MIXTURE:
                    if slopes is not None:
                        moved = leg.implicit_years * (power[0] @ inverse) * self._weights[leg.interval]
                        power[-block:] += (moved @ slopes[leg.interval]).reshape(block, -1)
                    power = power @ inverse
                    rows += share * power
            if leg.expiry is not None:
                own = self._targets.quotes_of(leg.expiry)
                priced[own, : len(rows)] = self._payoffs[own] @ rows.T
        return priced


def _legs(years: FloatArray, breaks: FloatArray) -> Iterator[_Leg]:
    ends = np.union1d(years, breaks[breaks < years[-1]])
    expiries = {maturity: expiry for expiry, maturity in enumerate(years.tolist())}
    for end, length in zip(ends.tolist(), np.diff(ends, prepend=0.0).tolist(), strict=True):
        steps = math.ceil(_STEPS_TO_AN_EXPIRY * length / end)
        yield _Leg(int(np.searchsorted(breaks, end)), expiries.get(end), steps, _GAMMA * length / steps)


def _inverse(rates: FloatArray, years: float) -> FloatArray:
    factors, pivots, _ = dgetrf((np.eye(len(rates)) - years * rates).T, overwrite_a=True)
    return dgetri(factors, pivots, lwork=64 * len(rates), overwrite_lu=True)[0].T
