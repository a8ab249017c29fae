"""The carry that best explains some evidence, by Gauss-Newton steps.

Errors are Student's. Beyond that, any observation may be dead and say nothing, which caps what it can cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.carry.model import Model

FREEDOM = 4.0
_REWEIGHTINGS = 5
_SETTLED = 0.3  # a step that moves no residual by more than this share of its noise
_DEAD_REACH = 0.1  # of the spot
_LONGEST_STEP = 0.7  # in log forward


class Rows(NamedTuple):
    """Observations, made linear about some unknowns."""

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
    curvatures: FloatArray  # in the independent normals of `Model.beliefs`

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
        chances, factors = np.exp(self.cost - self.costs), self.model.beliefs[1]
        each = factors @ np.linalg.solve(self.curvatures, factors.transpose(0, 2, 1))
        gaps = self.means - self.unknowns
        return np.tensordot(chances, each, 1) + (chances * gaps.T) @ gaps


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
    """Every regime at once."""
    means, factors = model.beliefs
    design = (rows.slopes / rows.noise[:, None]) @ factors
    wanted = (rows.residuals + (start - means) @ rows.slopes.T) / rows.noise
    scores, identity = np.broadcast_to(rows.residuals / rows.noise, wanted.shape), np.eye(design.shape[2])
    narrowing = rows.noise / rows.reach
    for turn in range(_REWEIGHTINGS):
        if turn < 2:  # Huber's weights have no false minimum. The quotes speak first, and then the spot
            weights = np.where(rows.expiries < 0, 4 / (4 + scores**2), 2 / np.maximum(np.abs(scores), 2))
        else:
            alive, dead = _likelihoods(scores, narrowing, rows.dead_odds)
            weights = (FREEDOM + 1) / (FREEDOM + scores**2) * alive / (alive + dead)
        weighted = design.transpose(0, 2, 1) * weights[:, None, :]
        curvatures = weighted @ design + identity
        normals = np.linalg.solve(curvatures, weighted @ wanted[:, :, None])
        scores = wanted - (design @ normals)[:, :, 0]
    unknowns = means + (factors @ normals)[:, :, 0]
    costs = (
        model.implausibility(unknowns)
        - np.log(sum(_likelihoods(scores, narrowing, rows.dead_odds))).sum(axis=1)
        + 0.5 * ((normals**2).sum(axis=(1, 2)) + np.linalg.slogdet(curvatures)[1])
        - np.log([regime.chance for regime in model.regimes])
    )
    left = rows._replace(residuals=scores[costs.argmin()] * rows.noise)
    return Posterior(model, left, costs, unknowns, curvatures)


def _likelihoods(
    scores: FloatArray, narrowing: FloatArray, odds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Of each observation as a live one, and as a dead one."""
    alive = (1 + scores**2 / FREEDOM) ** (-0.5 * (FREEDOM + 1)) + 1e-300
    return alive, odds * narrowing * (1 + (scores * narrowing) ** 2) ** -1.5
