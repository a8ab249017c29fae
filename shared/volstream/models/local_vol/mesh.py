"""Cells in log moneyness, and functions that are a polynomial on each.

A step's mesh holds every edge of the step before, so prices pass from expiry to expiry with no loss.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.models.local_vol.variance import VarianceCurve

NODES = 8
REACH = 16.0  # the price is absorbed at this distance in log moneyness

# Lobatto's nodes include the ends, which keeps prices continuous from cell to cell.
_LOBATTO = np.concatenate([[-1.0], legendre.Legendre.basis(NODES - 1).deriv().roots().real, [1.0]])
_TO_POWERS = np.linalg.inv(np.vander(_LOBATTO, increasing=True))
# A break nearer to an edge than this share of its cell would make a sliver, with no digits in its density.
_SLIVER = 1e-3
_FINEST_SHARE = 1 / 256


class Resolution(NamedTuple):
    """The most that a cell may span."""

    share: float  # of its distance from the forward, and twice this of its distance from a break
    width: float
    variance_ratio: float
    layers: float  # next to a break, in units of the distance that the step diffuses


PRICING = Resolution(share=0.25, width=1.0, variance_ratio=1.5, layers=1.5)
SEARCH = Resolution(share=0.5, width=2.0, variance_ratio=4.0, layers=8.0)


def nodes_of(edges: FloatArray) -> FloatArray:
    return edges[:-1, None] + np.diff(edges)[:, None] * 0.5 * (1 + _LOBATTO)


def interpolation(edges: FloatArray, points: FloatArray, derivative: int = 0) -> tuple[IntArray, FloatArray]:
    """Each point's cell, and its weights on that cell's nodes. They are zero beyond the mesh."""
    cells = np.clip(np.searchsorted(edges, points, side="right") - 1, 0, len(edges) - 2)
    per_half = 2 / (edges[cells + 1] - edges[cells])
    places = np.clip((points - edges[cells]) * per_half - 1, -1, 1)
    powers = np.vander(places, NODES - derivative, increasing=True)
    factor = per_half**derivative * (np.abs(points) < REACH)
    return cells, powers @ polynomial.polyder(_TO_POWERS, derivative) * factor[:, None]


@dataclass(frozen=True, slots=True, eq=False)
class Profile:
    """A function of log moneyness, by its values at [cell, node]."""

    edges: FloatArray
    values: FloatArray

    def at(self, points: FloatArray, derivative: int = 0) -> FloatArray:
        cells, weights = interpolation(self.edges, points.ravel(), derivative)
        return np.einsum("pn,pn->p", weights, self.values[cells]).reshape(points.shape)

    @property
    def deviation(self) -> float:
        """If these are time values, roughly the standard deviation that they imply."""
        return 2.5 * float(self.values[np.searchsorted(self.edges, 0.0), 0])


PAYOFF = Profile(np.array([-REACH, 0.0, REACH]), np.zeros((2, NODES)))


def refine(
    edges: FloatArray, curve: VarianceCurve, years: float, deviation: float, resolution: Resolution
) -> FloatArray:
    """Add the curve's breaks, and halve cells until a step of `years` is resolved.

    `deviation` is that of the prices from which the step starts.
    """
    core = 2 * max(deviation, float(np.sqrt(curve.variance(np.zeros((1, 1)))[0, 0] * years)))

    def widest(edges: FloatArray) -> FloatArray:
        inner = np.minimum(np.abs(edges[:-1]), np.abs(edges[1:]))
        return np.minimum(resolution.share * np.maximum(inner, core), resolution.width)

    while (is_wide := np.diff(edges) > widest(edges)).any():
        edges = _halve(edges, is_wide)
    edges = with_breaks(edges, curve.breaks)
    while True:
        ends, widths = np.column_stack([edges[:-1], edges[1:]]), np.diff(edges)
        variance = curve.variance(ends)
        is_steep = variance.max(axis=1) > resolution.variance_ratio * variance.min(axis=1)
        layer = np.sqrt(years * (curve.price_variance(ends) * np.exp(-2 * ends)).min(axis=1))
        clearance = _distance(ends, np.union1d(curve.breaks, [0.0])).min(axis=1)
        is_layered = widths > np.maximum(resolution.layers * layer, 2 * resolution.share * clearance)
        is_wide = (is_steep | is_layered) & (widths > _FINEST_SHARE * widest(edges))
        if not is_wide.any():
            return edges
        edges = _halve(edges, is_wide)


def with_breaks(edges: FloatArray, breaks: FloatArray) -> FloatArray:
    widths = np.diff(edges)[np.searchsorted(edges, breaks) - 1]
    return np.union1d(edges, breaks[_distance(breaks, edges) > _SLIVER * np.minimum(widths, 0.01)])


def _halve(edges: FloatArray, is_wide: BoolArray) -> FloatArray:
    return np.union1d(edges, 0.5 * (edges[:-1] + edges[1:])[is_wide])


def _distance(points: FloatArray, marks: FloatArray) -> FloatArray:
    """To the nearest of the sorted marks."""
    after = np.minimum(np.searchsorted(marks, points), len(marks) - 1)
    return np.minimum(np.abs(marks[after] - points), np.abs(points - marks[np.maximum(after - 1, 0)]))
