"""The particle filter for the activity rate of VGSA, after Sioutis.

One step draws each particle from an extended-Kalman proposal, and weighs it by the exact likelihood. When
the effective sample size falls under half, it resamples systematically and makes one Metropolis-Hastings
move, which parts the copies again.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from volstream.arrays import FloatArray
from volstream.compiled import kernel
from volstream.filtering.activity import (
    ActivityModel,
    Observation,
    after_move,
    leverage,
    persistence,
    root_transition,
)
from volstream.filtering.density import log_density

# A move's likelihood is smooth in log activity, so it is interpolated from a table that fills on demand.
_TABLE_START, _TABLE_STEP, _TABLE_SIZE = -24.0, 0.25, 144
_LEAST_ACTIVITY, _MOST_ACTIVITY = math.exp(-23.0), math.exp(11.0)


@dataclass(frozen=True, slots=True, eq=False)
class Cloud:
    activity: FloatArray
    log_weights: FloatArray  # their exponentials sum to one

    @classmethod
    def of(cls, activity: FloatArray) -> Self:
        return cls(activity, np.full(len(activity), -math.log(len(activity))))

    @classmethod
    def around(cls, level: float, log_deviation: float, particles: int, generator: Generator) -> Self:
        activity = np.exp(log_deviation * generator.standard_normal(particles))
        return cls.of(activity * (level / activity.mean()))

    def mean(self) -> float:
        return float((np.exp(self.log_weights) * self.activity).sum())

    def band(self, share: float = 0.9) -> tuple[float, float]:
        """The central interval that holds this share of the weight."""
        order = np.argsort(self.activity, kind="stable")
        weights = np.exp(self.log_weights[order])
        tails = [0.5 - share / 2, 0.5 + share / 2]
        low, high = np.interp(tails, np.cumsum(weights) - weights / 2, self.activity[order]).tolist()
        return low, high


@dataclass(frozen=True, slots=True, eq=False)
class Filtered:
    cloud: Cloud
    mean: float  # taken before any resampling, which only adds noise
    effective_sample_size: float  # likewise
    log_likelihood: float  # of this observation, given all earlier ones


def step(cloud: Cloud, model: ActivityModel, seen: Observation, generator: Generator) -> Filtered:
    activity, log_weights, *summary = _step(cloud.activity, cloud.log_weights, model, seen, generator)
    return Filtered(Cloud(activity, log_weights), *summary)


@kernel
def _step(
    parents: FloatArray,
    log_weights: FloatArray,
    model: ActivityModel,
    seen: Observation,
    generator: Generator,
) -> tuple[FloatArray, FloatArray, float, float, float]:
    count = len(parents)
    table = np.full(_TABLE_SIZE, np.nan)
    activity, gains = _propose(parents, model, seen, table, generator)
    updated, weights, top = np.empty(count), np.empty(count), -math.inf
    for i in range(count):
        updated[i] = log_weights[i] + gains[i]
        top = max(top, updated[i])
    total = squares = first_moment = 0.0
    for i in range(count):
        weights[i] = math.exp(updated[i] - top)
        total += weights[i]
        squares += weights[i] ** 2
        first_moment += weights[i] * activity[i]
    log_likelihood, effective = top + math.log(total), total * total / squares
    if effective >= 0.5 * count:
        for i in range(count):
            updated[i] -= log_likelihood
        return activity, updated, first_moment / total, effective, log_likelihood

    chosen, chosen_parents = np.empty(count, np.int64), np.empty(count)
    source, reached, offset = 0, weights[0], generator.random()
    for i in range(count):
        while reached < (i + offset) / count * total and source < count - 1:
            source += 1
            reached += weights[source]
        chosen[i], chosen_parents[i] = source, parents[source]
    # An independence sampler: a fresh draw from the same parent is taken by the ratio of the two weights.
    moved, rival_gains = _propose(chosen_parents, model, seen, table, generator)
    for i in range(count):
        if rival_gains[i] - gains[chosen[i]] < -generator.standard_exponential():
            moved[i] = activity[chosen[i]]
        updated[i] = -math.log(count)
    return moved, updated, first_moment / total, effective, log_likelihood


@kernel
def _propose(
    parents: FloatArray, model: ActivityModel, seen: Observation, table: FloatArray, generator: Generator
) -> tuple[FloatArray, FloatArray]:
    """New activities, and the log of likelihood * transition / proposal for each."""
    activity, gains = np.empty(len(parents)), np.empty(len(parents))
    size = leverage(model, seen.leverage_years or seen.years) if seen.move_years > 0 else 0.0
    centres, variances, aims, deviations = _kalman_update(parents, model, seen, size)
    for i in range(len(parents)):
        root = abs(aims[i] + deviations[i] * generator.standard_normal())
        activity[i] = min(max(root * root, _LEAST_ACTIVITY), _MOST_ACTIVITY)
        prior, proposal = 1 / variances[i], 1 / deviations[i] ** 2
        gains[i] = _log_folded(root, centres[i], prior) - _log_folded(root, aims[i], proposal)
        gains[i] += 0.5 * math.log(prior * deviations[i] ** 2)
    if seen.move_years > 0:
        _weigh_by_move(activity, gains, model, seen, table)
    for i in range(len(parents) if size else 0):
        root = after_move(math.sqrt(activity[i]), size, model, seen.move, seen.move_years, seen.noise)
        activity[i] = min(max(root * root, _LEAST_ACTIVITY), _MOST_ACTIVITY)
    if seen.implied > 0:
        kept = persistence(model.kappa, seen.horizon)
        constant = math.log(seen.implied_error * math.sqrt(2 * math.pi))
        for i in range(len(parents)):
            miss = (
                math.log((model.eta + kept * (activity[i] - model.eta)) / seen.implied) / seen.implied_error
            )
            gains[i] -= 0.5 * miss * miss + constant
    return activity, gains


@kernel
def _kalman_update(
    parents: FloatArray, model: ActivityModel, seen: Observation, size: float
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """For the root of each activity: its mean and variance before the observation, and its mean and
    deviation after. An observation that is absent has a gradient of zero."""
    count = len(parents)
    centres, variances, aims, deviations = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    decay = -math.expm1(-model.kappa * seen.years)
    for i in range(count):
        centres[i], variances[i] = root_transition(parents[i], decay, model)
        variances[i] *= 1 - model.rho**2 * (size != 0)

    unit = model.sigma**2 + model.theta**2 * model.nu
    rate, floor, square, tails = unit * seen.move_years, seen.noise**2, seen.move**2, 3 * model.nu * unit
    kept, implied_vol = persistence(model.kappa, seen.horizon), math.sqrt(seen.implied)
    base = (1 - kept) * model.eta
    trust = 4 / (seen.implied_error**2 * seen.implied) if seen.implied > 0 else 0.0
    for i in range(count):
        # The squared move measures the variance. Its tail is cut, which the weight then makes good.
        expected, gradient = rate * centres[i] ** 2 + floor, 2 * rate * centres[i]
        gain = gradient / (expected * (2 * expected + tails))
        precision, pull = 1 / variances[i] + gain * gradient, gain * (min(square, 9 * expected) - expected)
        # As a vol, the options' reading is nearly linear in the root.
        root = (
            after_move(centres[i], size, model, seen.move, seen.move_years, seen.noise)
            if size
            else centres[i]
        )
        vol = math.sqrt(base + kept * root**2)
        gradient = kept * root / vol
        spread = 1 / (precision + trust * gradient**2)
        aims[i] = abs(centres[i] + spread * (pull + trust * gradient * (implied_vol - vol)))
        deviations[i] = math.sqrt(spread)
    return centres, variances, aims, deviations


@kernel
def _log_folded(root: float, centre: float, precision: float) -> float:
    """The log density of a normal's absolute value, less its constant."""
    near, mirror = -0.5 * precision * (root - centre) ** 2, -2 * precision * root * centre
    return near + math.log1p(math.exp(mirror)) if mirror > -30 else near


@kernel
def _weigh_by_move(
    activity: FloatArray, gains: FloatArray, model: ActivityModel, seen: Observation, table: FloatArray
) -> None:
    for i in range(len(activity)):
        place = (math.log(activity[i]) - _TABLE_START) / _TABLE_STEP
        node = int(place)
        for near in range(node - 1, node + 3):
            if math.isnan(table[near]):
                clock = seen.move_years * math.exp(_TABLE_START + near * _TABLE_STEP)
                table[near] = log_density(seen.move, clock, model.sigma, model.nu, model.theta, seen.noise)
        t = place - node
        inner = (t + 1) * (t - 2) * ((t - 1) * table[node] - t * table[node + 1]) / 2
        gains[i] += inner + t * (t - 1) * ((t + 1) * table[node + 2] - (t - 2) * table[node - 1]) / 6
