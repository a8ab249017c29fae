"""Fitting all expiries' smiles together, under the no-arbitrage conditions.

Going expiry by expiry lets an early wing that no quote holds block a later one that is well quoted. So all
move at once, by damped Gauss-Newton steps on an augmented Lagrangian. Each expiry has its own damping, so
that one awkward smile does not slow the rest.
"""

from dataclasses import dataclass, replace

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.parametric.charts import Chart
from volstream.calibration.parametric.conditions import Conditions
from volstream.calibration.parametric.penalised_step import penalised_step
from volstream.calibration.parametric.smile_quotes import SmileQuotes

_ANCHOR = 0.1  # a weak pull to the start, which settles what the quotes leave open
_SMOOTHING = 1.0  # draws neighbouring expiries' coordinates together, the more so the closer they are
_NEARLY_MET = 100  # margins by which a condition may still be broken when the fine grid is first looked at
_NUDGE, _LONGEST_STEP = 1e-6, 2.0
_FINE, _NEIGHBOURHOOD = 12, (1, 0, 0, 1, 0, 0, 1)
_FIRST_PENALTY, _GROWTH, _MOST_PENALTY = 1e3, 5.0, 1e7
_ROUNDS, _STEPS_A_ROUND, _TRIES_A_STEP, _TOLERANCE = 16, 12, 12, 2e-3
_NEAR = 0.15  # a condition with more room than this is left out of a step


@dataclass(frozen=True, slots=True, eq=False)
class _State:
    point: FloatArray
    misses: FloatArray
    weights: FloatArray
    losses: FloatArray  # by expiry
    room: FloatArray  # the conditions, less their margins


class Search:
    def __init__(self, chart: Chart, quotes: SmileQuotes, start: FloatArray) -> None:
        self.chart, self.quotes, self.start = chart, quotes, start
        self.iterations = 0
        self.fine = Conditions.of(chart, quotes, _FINE)
        self._conditions = Conditions.of(chart, quotes, 1)
        self._anchor = _ANCHOR * chart.stiffness(quotes.counts) * np.ones(start.shape)
        self._links = np.sqrt(_SMOOTHING / (np.diff(np.log(quotes.years), prepend=-np.inf) + 0.02))
        self._damping = np.full(len(quotes.years), 10.0)
        self._penalty = _FIRST_PENALTY
        self._state = self._evaluate(start)
        self._shifts = np.zeros(self._state.room.shape)  # Lagrange multipliers over the penalty

    @property
    def values(self) -> FloatArray:
        return self._values(self._state.point)

    def run(self) -> bool:
        """Whether it ends with every condition met on the fine grid."""
        for _ in range(_ROUNDS):
            for _ in range(_STEPS_A_ROUND):
                if not self._improve():
                    break
            broken = -(self._state.room / self._conditions.margins).min()
            self._shifts = np.maximum(self._shifts - self._state.room, 0)
            if broken < _NEARLY_MET and not self._refine() and broken < 1:
                return True
            if broken > 0.5 and self._penalty < _MOST_PENALTY:
                self._penalty, self._shifts = self._penalty * _GROWTH, self._shifts / _GROWTH
        return False

    def _refine(self) -> bool:
        """Add the places of the fine grid where a condition dips to zero, and say whether there were any."""
        fine, old = self.fine, self._conditions
        table = fine.table(self.values) / fine.margins
        dips = table < 0.05
        if not dips.any():
            return False
        dips[:, 1:] &= table[:, 1:] <= table[:, :-1]
        dips[:, :-1] &= table[:, :-1] <= table[:, 1:]
        # A dip that is held at one place only slips to the next, so its neighbourhood goes in too.
        places = np.convolve(dips.any(axis=0), _NEIGHBOURHOOD, "same") > 0
        butterflies, floors, by_time = np.split(places, np.array([1, 2]) * len(fine.in_strike))
        by_strike = butterflies | floors
        new = self._conditions = replace(
            old,
            in_strike=np.union1d(old.in_strike, fine.in_strike[by_strike]),
            in_time=np.union1d(old.in_time, fine.in_time[by_time]),
        )
        self._state = self._evaluate(self._state.point)
        shifts, self._shifts = self._shifts, np.zeros(self._state.room.shape)
        known = np.append(
            np.tile(np.isin(new.in_strike, old.in_strike), 2), np.isin(new.in_time, old.in_time)
        )
        self._shifts[:, known] = shifts
        return True

    def _improve(self) -> bool:
        """Take one step, and say whether another is worth taking."""
        self.iterations += 1
        state, costs, identity = self._state, self._costs(self._state), np.eye(len(self.start))
        nudged = self._values(
            state.point[:, None] + _NUDGE * np.eye(len(identity), len(identity) + 1, 1)[..., None]
        )
        curvature, gradient = self._linearise(nudged[:, 1:])
        root, room = np.sqrt(self._penalty), state.room - self._shifts
        near = room < _NEAR
        hinges = (
            np.nonzero(near)[0],
            root * room[near],
            root / _NUDGE * self._conditions.changes(nudged, near),
        )
        owner, before, slopes = map(np.concatenate, zip(hinges, *self._link_hinges(), strict=True))
        enough = _TOLERANCE * (costs.sum() + len(costs))
        for _ in range(_TRIES_A_STEP):
            damped = curvature + self._damping[:, None, None] * identity
            step, after = penalised_step(damped, gradient, owner, before, slopes)
            relief = np.bincount(owner, np.minimum(before, 0) ** 2 - np.minimum(after, 0) ** 2, len(costs))
            promised = relief - (step * (2 * gradient + np.einsum("eij,ej->ei", curvature, step))).sum(axis=1)
            trial = self._evaluate(state.point + np.clip(step.T, -_LONGEST_STEP, _LONGEST_STEP))
            gains = np.fmax(costs - self._costs(trial), -1e100)
            self._adapt_damping(promised, gains)
            if gains.sum() > 0:
                self._state = trial
                return bool(promised.sum() > enough)
            if promised.sum() < 0.01 * enough:
                break
        return False

    def _adapt_damping(self, promised: FloatArray, gains: FloatArray) -> None:
        shortfall = promised - gains
        # A calendar spread is booked to its later expiry.
        shortfall[:-1] += 0.5 * np.maximum(shortfall[1:], 0)
        share = shortfall / np.maximum(promised, max(promised.mean(), 1e-12))
        if gains.sum() > 0:
            factor = np.where(share > 0.7, 4.0, np.where(share < 0.25, 0.4, 1.0))
        else:
            factor = np.clip(3 * np.sqrt(np.maximum(share, 0)), 1.0, 30.0)
        self._damping = np.clip(self._damping * factor, 0.3, 1e12)

    def _values(self, point: FloatArray) -> FloatArray:
        return self.chart.values(point, self.quotes.years, self.quotes.width)

    def _misses(self, values: FloatArray) -> FloatArray:
        quotes = self.quotes
        return quotes.misses(self.chart.KIND.formula(values[..., None], quotes.years[:, None], quotes.k))

    def _evaluate(self, point: FloatArray) -> _State:
        values = self._values(point)
        misses = self._misses(values)
        losses, weights = self.quotes.losses(misses)
        losses = losses.sum(axis=1) + (self._anchor * (point - self.start) ** 2).sum(axis=0)
        losses += (self._gaps(point) ** 2).sum(axis=0)
        return _State(
            point, misses, weights, losses, self._conditions.table(values) - self._conditions.margins
        )

    def _gaps(self, point: FloatArray) -> FloatArray:
        return self._links * np.diff(point, prepend=0)

    def _link_hinges(self) -> list[tuple[IntArray, FloatArray, FloatArray]]:
        """A square is two hinges, back to back."""
        size, gaps = len(self.start), self._gaps(self._state.point).T.ravel()
        owner = np.repeat(np.arange(len(self._links)), size)
        slopes = np.multiply.outer(
            self._links, np.eye(size, 2 * size, size) - np.eye(size, 2 * size)
        ).reshape(-1, 2 * size)
        return [(owner, gaps, slopes), (owner, -gaps, -slopes)]

    def _costs(self, state: _State) -> FloatArray:
        """By expiry."""
        return state.losses + self._penalty * (np.minimum(state.room - self._shifts, 0) ** 2).sum(axis=1)

    def _linearise(self, nudged: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Half the losses' curvature and gradient, by expiry."""
        state, anchor = self._state, self._anchor.T
        jacobian = ((self._misses(nudged) - state.misses) / _NUDGE).transpose(1, 0, 2)
        weighted = jacobian * state.weights[:, None]
        curvature = weighted @ jacobian.transpose(0, 2, 1) + anchor[..., None] * np.eye(len(self.start))
        gradient = (weighted @ state.misses[..., None])[..., 0] + anchor * (state.point - self.start).T
        return curvature, np.ascontiguousarray(gradient)
