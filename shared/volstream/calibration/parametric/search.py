"""Fitting all expiries' smiles together, under the no-arbitrage conditions.

Going expiry by expiry lets an early wing that no quote holds block a later one that is well quoted. So all
move at once, by damped Gauss-Newton steps on an augmented Lagrangian. Each expiry has its own damping, so that
one awkward smile does not slow the rest.
"""

from dataclasses import dataclass

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.parametric.charts import Chart
from volstream.calibration.parametric.conditions import (
    MARGINS,
    conditions,
    in_strike,
    log_strikes,
    typical_variance,
)
from volstream.calibration.parametric.penalised_step import penalised_step
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.surface.total_variance import Slopes

_ANCHOR = 0.1
_STEP = 1e-6
_GRID_STEP, _CHECK_STEP = 0.2, 0.02
_FIRST_PENALTY, _GROWTH, _MOST_PENALTY = 1e1, 6.0, 1e9
_ROUNDS, _STEPS_A_ROUND, _TOLERANCE = 16, 12, 2e-3
_NEAR = 0.3


@dataclass(frozen=True, slots=True, eq=False)
class _State:
    point: FloatArray
    misses: FloatArray
    slopes: Slopes
    conditions: FloatArray  # less the margins


class Search:
    def __init__(self, chart: Chart, quotes: SmileQuotes, start: FloatArray) -> None:
        self.chart, self.quotes, self.start = chart, quotes, start
        self.iterations = 0
        self._anchor = _ANCHOR * chart.stiffness(quotes.counts) * np.ones(start.shape)
        self._damping = np.full(len(quotes.years), 10.0)
        self._penalty = _FIRST_PENALTY
        self._k = log_strikes(quotes.width[0], _GRID_STEP)
        self._typical = typical_variance(quotes.width, self._k)
        self._shifts = np.zeros((2, *self._typical.shape))  # Lagrange multipliers over the penalty
        self._state = self._evaluate(start)

    @property
    def values(self) -> FloatArray:
        return self._values(self._state.point)

    def run(self) -> bool:
        """Whether it ends with every condition met, on a grid ten times as fine as the search's own."""
        for _ in range(_ROUNDS):
            for _ in range(_STEPS_A_ROUND):
                if not self._improve():
                    break
            broken = np.maximum(-self._state.conditions / MARGINS, 0).max()
            if DEBUG: print(self.iterations, self._penalty, len(self._k), broken, self.quotes.losses(self._state.misses)[0].sum(), np.median(self._damping), self._damping.max())
            self._shifts = np.maximum(self._shifts - self._state.conditions, 0)
            if broken < 1 and not self._refine_grid():
                return True
            if self._penalty < _MOST_PENALTY:
                self._penalty, self._shifts = self._penalty * _GROWTH, self._shifts / _GROWTH
        return False

    def _refine_grid(self) -> bool:
        """Add the strikes at which a condition dips below zero unseen."""
        k = log_strikes(self.quotes.width[0], _CHECK_STEP)
        fine = conditions(k, self._slopes(self.values, k), typical_variance(self.quotes.width, k)) / MARGINS
        inner = fine[..., 1:-1]
        dips = (inner < 0.1) & (inner <= fine[..., :-2]) & (inner <= fine[..., 2:])
        if not dips.any():
            return False
        added = np.setdiff1d(k[1:-1][dips.any(axis=(0, 1))], self._k)
        places = np.searchsorted(self._k, added)
        self._k, self._shifts = np.insert(self._k, places, added), np.insert(self._shifts, places, 0, axis=2)
        self._typical = typical_variance(self.quotes.width, self._k)
        self._state = self._evaluate(self._state.point)
        return True

    def _improve(self) -> bool:
        """Take one step, and say whether another is worth taking."""
        self.iterations += 1
        state, costs = self._state, self._costs(self._state)
        curvature, gradient = self._linearise_quotes()
        root, shifted = np.sqrt(self._penalty), state.conditions - self._shifts
        near = shifted < _NEAR
        owner, before, slopes = np.nonzero(near)[1], root * shifted[near], root * self._linearise_conditions(near)
        for _ in range(12):
            damped = curvature + self._damping[:, None, None] * np.eye(len(state.point))
            step, after = penalised_step(damped, gradient, owner, before, slopes)
            promised = np.bincount(owner, np.minimum(before, 0) ** 2 - np.minimum(after, 0) ** 2, len(costs))
            promised = promised - np.einsum("ei,ei->e", step, 2 * gradient + np.einsum("eij,ej->ei", curvature, step))
            trial = self._evaluate(state.point + np.clip(step.T, -2, 2))
            gains = np.nan_to_num(costs - self._costs(trial), nan=-1e100)
            self._adapt_damping(promised, gains, step)
            if gains.sum() > 0:
                self._state = trial
                return bool(promised.sum() > _TOLERANCE * (costs.sum() + len(costs)))
            if promised.sum() < 1e-2 * _TOLERANCE * (costs.sum() + len(costs)):
                break
        return False

    def _adapt_damping(self, promised: FloatArray, gains: FloatArray, step: FloatArray) -> None:
        shortfall = promised - gains
        shortfall[:-1] += np.maximum(shortfall[1:], 0) * 0.5  # a calendar spread is booked to its later expiry
        allowed = np.maximum(promised, max(promised.mean(), 1e-12))
        factor = np.where(shortfall > 0.7 * allowed, 4.0, np.where(shortfall < 0.25 * allowed, 0.4, 1.0))
        if gains.sum() <= 0:
            factor = np.where(factor > 1, 6.0, 1.5)
        self._damping = np.maximum(self._damping * factor, 1e-2)

    def _values(self, point: FloatArray) -> FloatArray:
        return self.chart.values(point, self.quotes.years, self.quotes.width)

    def _misses(self, values: FloatArray) -> FloatArray:
        return self.quotes.misses(self.chart.KIND.formula(values[..., None], self.quotes.years[:, None], self.quotes.k))

    def _slopes(self, values: FloatArray, k: FloatArray) -> Slopes:
        return self.chart.KIND.formula_slopes(values[..., None], self.quotes.years[:, None], k)

    def _evaluate(self, point: FloatArray) -> _State:
        values = self._values(point)
        slopes = self._slopes(values, self._k)
        return _State(point, self._misses(values), slopes, conditions(self._k, slopes, self._typical) - MARGINS)

    def _costs(self, state: _State) -> FloatArray:
        """By expiry."""
        broken = np.minimum(state.conditions - self._shifts, 0)
        anchor = (self._anchor * (state.point - self.start) ** 2).sum(axis=0)
        return self.quotes.losses(state.misses)[0].sum(axis=1) + anchor + self._penalty * (broken**2).sum(axis=(0, 2))

    def _nudged(self) -> FloatArray:
        """Values by parameter, nudged coordinate and expiry."""
        point = self._state.point
        return self._values(point[:, None] + _STEP * np.eye(len(point))[..., None])

    def _linearise_quotes(self) -> tuple[FloatArray, FloatArray]:
        state = self._state
        jacobian = ((self._misses(self._nudged()) - state.misses) / _STEP).transpose(1, 0, 2)
        weighted = jacobian * self.quotes.losses(state.misses)[1][:, None]
        curvature = weighted @ jacobian.transpose(0, 2, 1) + self._anchor.T[..., None] * np.eye(len(state.point))
        gradient = (weighted @ state.misses[..., None])[..., 0] + (self._anchor * (state.point - self.start)).T
        return curvature, np.ascontiguousarray(gradient)

    def _linearise_conditions(self, near: np.ndarray) -> FloatArray:
        state, slopes = self._state, self._slopes(self._nudged(), self._k)
        by_strike = (in_strike(self._k, slopes, self._typical) - MARGINS[0] - state.conditions[0])[:, near[0]]
        variance = slopes[0] - state.slopes[0]
        expiry, strike = np.nonzero(near[1])
        by_time = np.concatenate([-variance[:, expiry - 1, strike] * (expiry > 0), variance[:, expiry, strike]])
        by_strike = np.concatenate([np.zeros(by_strike.shape), by_strike])
        return np.ascontiguousarray(np.hstack([by_strike, by_time / self._typical[near[1]]]).T) / _STEP

DEBUG = False
