"""One step from an expiry's prices to a later time, and its derivatives.

On each cell the solution is a particular one plus the two fundamental ones. The price and its slope must be
continuous at every edge, which is a tridiagonal system for the values there. A change in the variance solves
the same equation with the source d log(variance) * (u - f), so derivatives need nothing new.
"""

import numpy as np
from scipy.linalg.lapack import zgttrf, zgttrs

from volstream.arrays import ComplexArray, FloatArray
from volstream.models.local_vol.clocks import Clock
from volstream.models.local_vol.fundamental import cells_of, fundamental_solutions, particular_solutions
from volstream.models.local_vol.mesh import PRICING, Profile, nodes_of, refine
from volstream.models.local_vol.variance import VarianceCurve

# Nothing moves in less time than this, and the poles stay finite.
_INSTANT = 1e-18


class Step:
    """`start` holds time values, on a mesh that has the curve's breaks. Arrays run by [pole, cell]."""

    def __init__(self, start: Profile, curve: VarianceCurve, years: float, clock: Clock) -> None:
        self._start, self._curve, self._years, self._weights = start, curve, years, clock.weights
        self._cells = cells = cells_of(start.edges, curve)
        self._rates = 2 * clock.poles[:, None] / years * cells.half_length**2
        self._squares = self._rates + cells.potential * cells.half_length**2
        self._solutions, self._slopes = fundamental_solutions(self._squares, cells.places)
        self._end_roots = cells.root_vol[:, [0, -1]]
        # The fundamental solutions as prices, each worth one at its own end of the cell.
        self._basis = self._solutions * (cells.root_vol[:, None, :] / self._end_roots[:, :, None])
        self._factors = self._factor()
        self._gains = self._solve(start.values, kink=1.0) - start.values

    @property
    def gain(self) -> FloatArray:
        """What the step adds to the time values, by [cell, node]."""
        return self._combine(self._gains)

    @property
    def end(self) -> Profile:
        """The exact gain is positive, but far in the wings it is smaller than the rounding of its sum."""
        return Profile(self._start.edges, self._start.values + np.maximum(self.gain, 0.0))

    def time_slope(self) -> Profile:
        return Profile(self._start.edges, self._combine(self._solve(self._gains, kink=0.0)) / self._years)

    def sensitivities(self) -> FloatArray:
        """d(time value) / d log(a knot's variance), by [cell, node, knot]."""
        owners, elasticities = self._curve.elasticities(nodes_of(self._start.edges))
        inner, pulls = self._pinned(elasticities * self._gains[:, :, None, :])
        poles, count = self._rates.shape
        cells = np.arange(count)
        loads = np.zeros((poles, count + 1, len(self._curve.knots)), np.complex128)
        for side in range(2):
            loads[:, cells, owners[:, side]] += pulls[:, :, side, 0]
            loads[:, cells + 1, owners[:, side]] += pulls[:, :, side, 1]
        at_edges = self._edge_values(loads) * self._weights[:, None, None]
        at_ends = np.concatenate([at_edges[:, :-1], at_edges[:, 1:]]).transpose(1, 0, 2)
        basis = np.concatenate([self._basis[:, :, 0], self._basis[:, :, 1]]).transpose(1, 2, 0)
        total, own = (np.ascontiguousarray(basis) @ np.ascontiguousarray(at_ends)).real, self._combine(inner)
        for side in range(2):
            total[cells, :, owners[:, side]] += own[:, side]
        return total

    def _combine(self, transforms: ComplexArray) -> FloatArray:
        return np.tensordot(self._weights, transforms, axes=1).real

    def _solve(self, source: FloatArray | ComplexArray, kink: float) -> ComplexArray:
        """`kink` is how much the solution's slope falls at the forward: one for a time value."""
        inner, pulls = self._pinned(source[..., None, :])
        loads = np.zeros((len(pulls), len(self._start.edges), 1), np.complex128)
        loads[:, :-1] += pulls[..., 0]
        loads[:, 1:] += pulls[..., 1]
        loads[:, np.searchsorted(self._start.edges, 0.0)] += kink
        at_edges = self._edge_values(loads)
        return (
            inner[:, :, 0] + at_edges[:, :-1] * self._basis[:, :, 0] + at_edges[:, 1:] * self._basis[:, :, 1]
        )

    def _pinned(self, sources: FloatArray | ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        """The particular solutions that vanish at both ends of their cell, and their inward slopes there."""
        cells = self._cells
        scaled = np.ascontiguousarray(self._rates[:, :, None, None] * (sources / cells.root_vol[:, None]))
        values, slopes = particular_solutions(self._squares, cells.places, cells.to_powers, scaled)
        ends = values[..., [0, -1]]
        values -= (
            ends[..., :1] * self._solutions[:, :, None, 0] + ends[..., 1:] * self._solutions[:, :, None, 1]
        )
        far, near = self._slopes[:, :, None, :1], self._slopes[:, :, None, 1:]
        inward = slopes * np.array([1, -1]) + near * ends - far * ends[..., ::-1]
        per_length = 1 / (cells.half_length[:, None] * self._end_roots)
        return values * cells.root_vol[:, None], inward * per_length[:, None]

    def _factor(self) -> list[ComplexArray]:
        """The poles' systems, one after another in a single tridiagonal matrix."""
        cells, roots = self._cells, self._end_roots
        far, near = self._slopes[..., 0] / cells.half_length, self._slopes[..., 1] / cells.half_length
        from_left = (near + 0.5 * cells.vol_slopes[:, 1]) / roots[:, 1] ** 2
        from_right = (near - 0.5 * cells.vol_slopes[:, 0]) / roots[:, 0] ** 2
        coupling = -far[:, 1:] / roots[1:].prod(axis=1)
        coupling[:, -1] = 0.0
        band = coupling.ravel()[:-1]
        return zgttrf(band, (from_left[:, :-1] + from_right[:, 1:]).ravel(), band)[:-1]

    def _edge_values(self, loads: ComplexArray) -> ComplexArray:
        """By [pole, edge, column]. The outermost edges hold zero."""
        values, inner = np.zeros_like(loads), loads[:, 1:-1]
        values[:, 1:-1] = zgttrs(*self._factors, inner.reshape(-1, loads.shape[2]))[0].reshape(inner.shape)
        return values


def step_from(start: Profile, curve: VarianceCurve, years: float, clock: Clock) -> Step:
    """On the mesh of `start`, refined as far as this step needs."""
    years = max(years, _INSTANT)
    edges = refine(start.edges, curve, years, start.deviation, PRICING)
    if len(edges) > len(start.edges):
        start = Profile(edges, start.at(nodes_of(edges)))
    return Step(start, curve, years, clock)
