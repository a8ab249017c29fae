"""The carry that best explains some evidence, by Gauss-Newton steps.

Errors are Student's. Beyond that, any observation may be dead and say nothing, which caps what it can cost.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.carry.model import Model
from volstream.compiled import inner_kernel, inner_vector_kernel, kernel, unsigned
from volstream.numerics.cholesky import factorise, invert, log_determinant, substitute

FREEDOM = 4.0  # `_likelihoods` has its power written out
_REWEIGHTINGS = 5
_SETTLED = 0.3  # a step that moves no residual by more than this share of its noise
_DEAD_REACH = 0.1  # of the spot
_NO_CHANCE = 1e-12
_LONGEST_STEP = 0.7  # in log forward


class Rows(NamedTuple):
    """Observations, made linear about some unknowns. Each depends on no borrow but its own expiry's."""

    residuals: FloatArray  # observed less modelled
    slopes: FloatArray  # of the modelled, by observation and unknown
    noise: FloatArray
    expiries: IntArray  # -1 for the spot
    dead_odds: FloatArray  # that it says nothing, as a dead quote or a stale spot
    reach: FloatArray  # how far off it then is, as a rule


class Evidence(Protocol):
    def rows(self, model: Model, unknowns: FloatArray) -> Rows: ...


@dataclass(frozen=True, slots=True, eq=False)
class Posterior:
    model: Model
    rows: Rows  # whose residuals are those of the best regime
    # By regime
    costs: FloatArray  # minus the log of its chance times that of the evidence
    means: FloatArray
    curvatures: FloatArray  # factorised; in the normals of `Model.beliefs`, and then the borrows

    @property
    def best(self) -> int:
        return int(self.costs.argmin())

    @property
    def unknowns(self) -> FloatArray:
        return self.means[self.best]

    @property
    def cost(self) -> float:
        return -float(np.logaddexp.reduce(-self.costs))

    def covariance(self) -> FloatArray:
        """About the best regime's unknowns. The others count by their chances."""
        return self._covariance(np.exp(self.cost - self.costs))

    def best_covariance(self) -> FloatArray:
        """As if the best regime were certain."""
        return self._covariance(np.eye(len(self.costs))[self.best])

    def _covariance(self, chances: FloatArray) -> FloatArray:
        model, gaps = self.model, self.means - self.unknowns
        factor, count = model.beliefs[1], len(model.years)
        whole = np.zeros((model.size, factor.shape[1] + count))
        whole[:, :-count], whole[model.borrow_at, -count:] = factor, np.eye(count)
        return whole @ _mean_inverse(self.curvatures, chances) @ whole.T + (chances * gaps.T) @ gaps


def quote_rows(
    residuals: FloatArray,
    slopes: FloatArray,
    noise: FloatArray,
    expiries: IntArray,
    spot: float,
    share_dead: float,
) -> Rows:
    odds, reach = (
        np.full(len(noise), share_dead / (1 - share_dead)),
        np.maximum(_DEAD_REACH * spot, 4 * noise),
    )
    return Rows(residuals, slopes, noise, expiries, odds, reach)


def student_weights(residuals: FloatArray, noise: FloatArray) -> FloatArray:
    return (FREEDOM + 1) / (FREEDOM * noise**2 + residuals**2)


def solve(model: Model, evidence: Sequence[Evidence], start: FloatArray, steps: int) -> Posterior:
    for _ in range(steps):
        rows = Rows(*map(np.concatenate, zip(*(each.rows(model, start) for each in evidence), strict=True)))
        posterior = _step(model, rows, start)
        move = posterior.unknowns - start
        if (np.abs(rows.slopes @ move) < _SETTLED * rows.noise).all():
            break
        start = start + move * min(1.0, _LONGEST_STEP / max(np.abs(move[model.borrow_at]).max(), 1e-9))
    return posterior


def _step(model: Model, rows: Rows, start: FloatArray) -> Posterior:
    costs, unknowns, curvatures, scores = _regressions(*rows, start, *model.beliefs, *model.borrows[:2])
    costs += model.borrows.costs + model.implausibility(unknowns)
    left = Rows(scores[costs.argmin()] * rows.noise, *rows[1:])
    return Posterior(model, left, costs, unknowns, curvatures)


@kernel
def _regressions(
    residuals: FloatArray,
    slopes: FloatArray,
    noise: FloatArray,
    expiries: IntArray,
    odds: FloatArray,
    reach: FloatArray,
    start: FloatArray,
    mean: FloatArray,
    factor: FloatArray,
    borrows: FloatArray,
    precisions: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """For each regime: the cost of the evidence, the unknowns, their curvature, and residuals over noise."""
    (regimes, count), (size, normals), rows = borrows.shape, factor.shape, len(noise)
    # The last row of the design has the slopes in each observation's own borrow.
    design, gaps, narrowing = np.zeros((normals + 1, rows)), np.empty(rows), np.empty(rows)
    for row in range(rows):
        gaps[row], narrowing[row] = residuals[row] / noise[row], noise[row] / reach[row]
        for place in range(size):
            if slopes[row, place] != 0:
                slope = slopes[row, place] / noise[row]
                gaps[row] += slope * (start[place] - mean[place])
                design[normals, row] += slope * (2 + count <= place < 2 + 2 * count)
                for normal in range(normals):
                    design[normal, row] += slope * factor[place, normal]
    costs, unknowns, all_scores = np.zeros(regimes), np.empty((regimes, size)), np.empty((regimes, rows))
    curvatures, found = np.empty((regimes, normals + count, normals + count)), np.empty(normals + count)
    wanted, weights, weighted = np.empty(rows), np.empty(rows), np.empty(rows)
    for regime in range(regimes):
        scores, curvature, precision = all_scores[regime], curvatures[regime], precisions[regime]
        for row in range(rows):
            scores[row] = residuals[row] / noise[row]
            wanted[row] = gaps[row] - design[normals, row] * borrows[regime, max(expiries[row], 0)]
        for turn in range(_REWEIGHTINGS):
            _weigh(scores, expiries, narrowing, odds, turn < 2, weights)
            _normal_equations(design, expiries, wanted, weights, precision, weighted, curvature, found)
            factorise(curvature)
            substitute(curvature, found)
            _misses(design, expiries, wanted, found, scores)
        square = log_determinant(curvature)
        for place in range(size):
            unknowns[regime, place] = mean[place]
        for normal in range(normals):
            square += found[normal] ** 2
            for place in range(size):
                unknowns[regime, place] += factor[place, normal] * found[normal]
        for expiry in range(count):
            unknowns[regime, 2 + count + expiry] = borrows[regime, expiry] + found[normals + expiry]
            for other in range(count):
                square += found[normals + expiry] * precision[expiry, other] * found[normals + other]
        costs[regime] = 0.5 * square
        for row in range(rows):
            alive, dead = _likelihoods(scores[row], narrowing[row], odds[row])
            costs[regime] -= math.log(alive + dead)
    return costs, unknowns, curvatures, all_scores


@inner_vector_kernel
def _weigh(
    scores: FloatArray,
    expiries: IntArray,
    narrowing: FloatArray,
    odds: FloatArray,
    is_early: bool,
    weights: FloatArray,
) -> None:
    if is_early:  # Huber's weights have no false minimum. The quotes speak first, and then the spot
        for row in range(len(scores)):
            score = abs(scores[row])
            weights[row] = 2 / (2 + 0.5 * score**2 if expiries[row] < 0 else max(score, 2.0))
    else:
        for row in range(len(scores)):
            alive, dead = _likelihoods(scores[row], narrowing[row], odds[row])
            weights[row] = (FREEDOM + 1) * alive / ((FREEDOM + scores[row] ** 2) * (alive + dead))


@inner_vector_kernel
def _normal_equations(
    design: FloatArray,
    expiries: IntArray,
    wanted: FloatArray,
    weights: FloatArray,
    precision: FloatArray,
    weighted: FloatArray,
    curvature: FloatArray,
    pulls: FloatArray,
) -> None:
    """Writes the lower triangle of `curvature`, and `pulls`. `weighted` is room to work in."""
    normals, rows = len(design) - 1, len(wanted)
    for expiry in range(len(precision)):
        pulls[normals + expiry] = 0.0
        for normal in range(normals):
            curvature[normals + expiry, normal] = 0.0
        for other in range(expiry + 1):
            curvature[normals + expiry, normals + other] = precision[expiry, other]
    for normal in range(normals):
        total = 0.0
        for row in range(rows):
            weighted[row] = weights[row] * design[normal, row]
            total += weighted[row] * wanted[row]
        pulls[normal] = total
        for other in range(normal + 1):
            total = 0.0
            for row in range(rows):
                total += weighted[row] * design[other, row]
            curvature[normal, other] = total + (other == normal)
    for row in range(rows):
        own, weight = unsigned(normals + max(expiries[row], 0)), weights[row] * design[normals, row]
        pulls[own] += weight * wanted[row]
        curvature[own, own] += weight * design[normals, row]
        for normal in range(normals):
            curvature[own, normal] += weight * design[normal, row]


@inner_vector_kernel
def _misses(
    design: FloatArray, expiries: IntArray, wanted: FloatArray, found: FloatArray, scores: FloatArray
) -> None:
    normals = len(design) - 1
    for row in range(len(wanted)):
        scores[row] = wanted[row] - design[normals, row] * found[unsigned(normals + max(expiries[row], 0))]
    for normal in range(normals):
        value = found[normal]
        for row in range(len(wanted)):
            scores[row] -= design[normal, row] * value


@inner_kernel
def _likelihoods(score: float, narrowing: float, odds: float) -> tuple[float, float]:
    """Of an observation as a live one, and as a dead one."""
    near, far = 1 + score**2 / FREEDOM, 1 + (score * narrowing) ** 2
    return 1 / (near * near * math.sqrt(near)) + 1e-300, odds * narrowing / (far * math.sqrt(far))


@kernel
def _mean_inverse(factors: FloatArray, chances: FloatArray) -> FloatArray:
    size = factors.shape[1]
    total, inverse = np.zeros((size, size)), np.empty((size, size))
    for regime in range(len(chances)):
        if not chances[regime] < _NO_CHANCE:
            invert(factors[regime], inverse)
            for row in range(size):
                for column in range(size):
                    total[row, column] += chances[regime] * inverse[row, column]
    return total
