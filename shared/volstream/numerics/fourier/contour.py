"""The default pricer: the Fourier integral along a hyperbola, on which it dies out in a hundred steps or so.

With k = log(moneyness), an out-of-the-money option is worth

    1 / (2 pi i) * integral of exp(K(z) - z (k - drift) + k) / (z (z - 1)) dz

upwards across the real axis, left of 0 for a put and right of 1 for a call. Along a vertical line the
integrand of a pure-jump model oscillates and hardly decays. Bent towards the sign of k - drift, it falls
exponentially, and with z = centre + size * i sinh(y -+ i angle) the trapezoid rule in y converges as fast.
This is the sinh-acceleration of Boyarchenko and Levendorskii.

The strikes of one maturity that cross on the same side and bend the same way form a group, and share nodes.
The rule's error is bounded by the integrand on the edges of a strip around the contour, one vertical and one
bent twice as far. Where the integrand grows along the bent edge, the group is done again with half the angle
and half the step. (Comparing with a coarser sum would miss a rare regime's small, fast waves.)
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from volstream.arrays import ComplexArray, FloatArray, IntArray
from volstream.numerics.fourier import contour_kernels as kernels
from volstream.numerics.fourier.law import Law, Moments, within_bounds

TOLERANCE = 1e-12

# A Gaussian decays within 45 degrees of the vertical, and the rule needs room on both sides of the contour.
_WIDEST_ANGLE = 0.32
_LEVELS = 8
_LARGEST_LOG_MOMENT = 4.0

# The slopes of K(z, t) in each parameter, by parameter and then by node.
CumulantGradient = Callable[[ComplexArray, FloatArray], ComplexArray]


@dataclass(frozen=True, slots=True, eq=False)
class _Pass:
    """The nodes of all groups that were worked on at one angle."""

    anchors: FloatArray
    first: IntArray
    nodes: ComplexArray
    maturity: IntArray
    weights: ComplexArray
    envelope: FloatArray
    log_sizes: FloatArray


class Inversion:
    """`values` are the time values: `years[j]` has `moneyness[starts[j]:starts[j + 1]]`."""

    def __init__(
        self,
        law: Law,
        years: FloatArray,
        starts: IntArray,
        moneyness: FloatArray,
        tolerance: float = TOLERANCE,
    ) -> None:
        moments = Moments(law, years)
        self._years, self._drift, self._log_strikes = years, moments.drift, np.log(moneyness)
        self._digits, self._passes = -math.log(tolerance), list[_Pass]()
        self._groups, anchors = kernels.group_strikes(starts, self._log_strikes, self._drift)
        reach, sums = moments.reach(_LARGEST_LOG_MOMENT), np.zeros((len(moneyness), 1))
        for level in range(_LEVELS):
            each, anchors = self._lay_out(law, anchors, reach, level)
            self._passes.append(each)
            self._add_up(each, each.weights[None], sums)
            if np.isnan(anchors).all():
                break
        # What is smaller than this is noise, and would give a meaningless implied vol.
        self.values = within_bounds(np.where(sums[:, 0] < tolerance**1.5, 0.0, sums[:, 0]), moneyness)

    def slopes(self, gradient: CumulantGradient) -> FloatArray:
        """Of each value in each parameter, differentiated under the integral."""
        drift_slopes = -gradient(np.ones(len(self._years), np.complex128), self._years).real
        sums = np.zeros((len(self.values), len(drift_slopes)))
        for each in self._passes:
            factors = gradient(each.nodes, self._years[each.maturity])
            factors += each.nodes * drift_slopes[:, each.maturity]
            with np.errstate(all="ignore"):  # the weights of a group that was done again may be infinite
                self._add_up(each, np.ascontiguousarray(factors * each.weights), sums)
        return sums

    def _lay_out(
        self, law: Law, anchors: FloatArray, reach: FloatArray, level: int
    ) -> tuple[_Pass, FloatArray]:
        """The pass, and the anchors of the groups that it leaves to the next."""
        angle, caution, drift = _WIDEST_ANGLE / 2**level, 1.5 * 4.0**level, self._drift
        first, nodes, measure, maturity = kernels.lay_out(anchors, drift, reach, angle, self._digits, caution)
        exponents = law.cumulant(nodes, self._years[maturity])
        weights, envelope, log_sizes, again = kernels.weigh(
            anchors, drift, first, nodes, measure, exponents, self._digits
        )
        done = anchors if level == _LEVELS - 1 else np.where(np.isnan(again), anchors, np.nan)
        return _Pass(
            done, first, nodes[: first[-1]], maturity[: first[-1]], weights, envelope, log_sizes
        ), again

    def _add_up(self, each: _Pass, rows: ComplexArray, sums: FloatArray) -> None:
        kernels.add_up(
            self._log_strikes,
            self._groups,
            each.anchors,
            each.first,
            each.nodes,
            each.envelope,
            each.log_sizes,
            self._digits,
            rows,
            sums,
        )
