"""Waiting times between large moves: one exponential under any Levy process, or a mix of two?

Both laws are fitted by minimum chi-squared, after Konikov and Madan. Waits are whole numbers of returns,
so each law is rounded up to them.
"""

import math

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc, expit

from volstream.arrays import FloatArray, IntArray
from volstream.filtering.estimation.report import WaitingFit, WaitingTest

# In standard deviations. For an index these are close to the paper's classes in per cent.
_CLASSES = ((2.0, 3.0), (3.0, 4.0), (4.0, 5.0), (2.0, math.inf))
_WAITS_PER_BIN, _FEWEST_BINS, _MOST_BINS = 6, 5, 50


def waiting_tests(returns: FloatArray) -> list[WaitingTest]:
    """One for each size of move that comes often enough."""
    sizes, deviation, tests = np.abs(returns - returns.mean()), float(returns.std()), []
    for low, high in _CLASSES:
        waits = np.diff(np.flatnonzero((sizes >= low * deviation) & (sizes < high * deviation)))
        if fits := fit_waits(waits):
            tests.append(
                WaitingTest(
                    smallest_move=low * deviation,
                    largest_move=high * deviation if high < math.inf else None,
                    waits=len(waits),
                    one_exponential=fits[0],
                    two_exponentials=fits[1],
                )
            )
    return tests


def fit_waits(waits: IntArray) -> tuple[WaitingFit, WaitingFit] | None:
    """One exponential and two, or None if the waits fill too few bins."""
    bins = min(len(waits) // _WAITS_PER_BIN, _MOST_BINS)
    if bins < _FEWEST_BINS:
        return None
    inner = np.unique(np.quantile(waits, np.arange(1, bins) / bins, method="inverted_cdf"))
    edges = np.concatenate([[0], inner[inner < waits.max()], [np.inf]])
    if len(edges) <= _FEWEST_BINS:
        return None
    counts, mean = np.histogram(waits - 0.5, edges)[0], math.log(waits.mean())
    one = _fit(counts, edges, [[mean]])
    single = math.log(one.mean_waits[0])
    return one, _fit(counts, edges, [[single, single, 0], [mean - 2, mean + 0.5, 0], [mean - 1, mean + 1, 1]])


def _fit(counts: IntArray, edges: FloatArray, starts: list[list[float]]) -> WaitingFit:
    def law(point: FloatArray) -> tuple[FloatArray, FloatArray]:
        weights = expit(np.array([point[2], -point[2]])) if len(point) > 1 else np.ones(1)
        return np.exp(point[:2]), weights

    def residuals(point: FloatArray) -> FloatArray:
        means, weights = law(point)
        expected = np.maximum(-np.diff(np.exp(-edges[:, None] / means) @ weights) * counts.sum(), 1e-12)
        return (counts - expected) / np.sqrt(expected)

    best = min((least_squares(residuals, start, bounds=(-20, 20)) for start in starts), key=lambda f: f.cost)
    (means, weights), freedom = law(best.x), len(counts) - 1 - len(best.x)
    order = np.argsort(means)
    return WaitingFit(
        mean_waits=means[order].tolist(),
        weights=weights[order].tolist(),
        chi_squared=2 * best.cost,
        degrees_of_freedom=freedom,
        p_value=chdtrc(freedom, 2 * best.cost),
    )
