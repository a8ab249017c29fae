"""Maximum likelihood within bounds, with standard errors.

A VG density has a cusp, so a likelihood has ripples on which a gradient search can stall. Scores taken over
about one standard error see past them. They give the errors, and a step that tests each search's answer.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from volstream.arrays import FloatArray, IntArray
from volstream.errors import InputError

_TRIAL_ITERATIONS, _MOST_ITERATIONS, _MOST_SEARCHES = 12, 150, 5
_GRADIENT_STEP = 1e-5
_SMALL_GAIN, _LARGEST_PROMISE = 0.05, 1.0  # of log-likelihood: found, and foreseen by the scores
_LARGEST_SEARCH_ERROR = 10.0
_IMPOSSIBLE = 1e3


@dataclass(frozen=True, slots=True)
class Unknown:
    """Searched in multiples of `unit`, or in logarithms if it has none."""

    low: float
    high: float
    unit: float | None = None

    def inward(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        return value / self.unit if self.unit else math.log(value)

    def outward(self, place: float) -> float:
        return place * self.unit if self.unit else math.exp(place)


@dataclass(frozen=True, slots=True)
class Maximum:
    values: dict[str, float]
    errors: dict[str, float | None]  # None on a bound, or where the data leave a parameter open
    log_likelihood: float
    converged: bool


def maximise(
    log_likelihoods: Callable[[Mapping[str, float]], FloatArray],
    unknowns: Mapping[str, Unknown],
    starts: Sequence[Mapping[str, float]],
    report: Callable[[dict[str, float]], dict[str, float]] = dict,
) -> Maximum:
    """Tries each start briefly and finishes the best. `report` turns the unknowns into the parameters."""
    problem = _Problem(log_likelihoods, unknowns, report, starts[0])
    points = [problem.point_of(start) for start in starts]
    if len(points) > 1:
        points = [problem.search(point, _TRIAL_ITERATIONS) for point in points]
    leap = min(points, key=problem.loss)
    for _ in range(_MOST_SEARCHES):
        point = problem.search(leap, _MOST_ITERATIONS)
        free, score, covariance = problem.scores(point)
        stride = np.zeros(len(point))
        stride[free] = covariance @ score
        leaps = (np.clip(point + share * stride, *problem.bounds.T) for share in (1, 0.3, 0.1))
        leap, loss = min(leaps, key=problem.loss), problem.loss(point)
        gain = problem.count * (loss - problem.loss(leap))
        if gain < _SMALL_GAIN:
            break
    converged = loss < _IMPOSSIBLE and gain < _SMALL_GAIN and score @ stride[free] / 2 < _LARGEST_PROMISE
    errors = problem.errors(point, free, covariance)
    return Maximum(problem.values_at(point), errors, -problem.count * loss, bool(converged))


class _Problem:
    def __init__(
        self,
        log_likelihoods: Callable[[Mapping[str, float]], FloatArray],
        unknowns: Mapping[str, Unknown],
        report: Callable[[dict[str, float]], dict[str, float]],
        start: Mapping[str, float],
    ) -> None:
        self._log_likelihoods, self._unknowns, self._report = log_likelihoods, unknowns, report
        self.bounds = np.array(
            [[each.inward(each.low), each.inward(each.high)] for each in unknowns.values()]
        )
        self.count = len(log_likelihoods(self.values_at(self.point_of(start))))
        self._step = 1 / math.sqrt(self.count)

    def point_of(self, values: Mapping[str, float]) -> FloatArray:
        return np.array([each.inward(values[name]) for name, each in self._unknowns.items()])

    def values_at(self, point: FloatArray) -> dict[str, float]:
        places = zip(self._unknowns.items(), point.tolist(), strict=True)
        return self._report({name: each.outward(place) for (name, each), place in places})

    def _terms(self, point: FloatArray) -> FloatArray:
        try:
            with np.errstate(all="ignore"):
                return self._log_likelihoods(self.values_at(point))
        except InputError:  # parameters that the model does not allow
            return np.full(self.count, np.nan)

    def loss(self, point: FloatArray) -> float:
        mean = float(self._terms(point).mean())
        return -mean if math.isfinite(mean) else _IMPOSSIBLE

    def search(self, point: FloatArray, iterations: int) -> FloatArray:
        options = {"maxiter": iterations, "eps": _GRADIENT_STEP, "ftol": 1e-4 / self.count, "maxcor": 30}
        return minimize(self.loss, point, method="L-BFGS-B", bounds=self.bounds, options=options).x

    def _slopes(
        self, function: Callable[[FloatArray], FloatArray], point: FloatArray, free: IntArray
    ) -> FloatArray:
        shifts = self._step * np.eye(len(point))[free]
        return np.array([function(point + shift) - function(point - shift) for shift in shifts]) / (
            2 * self._step
        )

    def scores(self, point: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """The unknowns that the data determine, their total score, and their covariance."""
        low, high = self.bounds.T
        free = np.flatnonzero((point - self._step > low) & (point + self._step < high))
        rows = np.nan_to_num(self._slopes(self._terms, point, free), posinf=0, neginf=0)
        while len(free):
            sizes, directions = np.linalg.eigh(rows @ rows.T)
            if sizes[0] > _LARGEST_SEARCH_ERROR**-2:
                return free, rows.sum(axis=1), directions / sizes @ directions.T
            keep = np.arange(len(free)) != np.abs(directions[:, 0]).argmax()
            free, rows = free[keep], rows[keep]
        return free, np.zeros(0), np.zeros((0, 0))

    def errors(self, point: FloatArray, free: IntArray, covariance: FloatArray) -> dict[str, float | None]:
        names = list(self.values_at(point))
        slopes = self._slopes(lambda at: np.array([*self.values_at(at).values()]), point, free)
        slopes = slopes.reshape(len(free), len(names))
        errors = np.sqrt(np.sum(slopes * (covariance @ slopes), axis=0)).tolist()
        return {name: errors[index] if index in free else None for index, name in enumerate(names)}
