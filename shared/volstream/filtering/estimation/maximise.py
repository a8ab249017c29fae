"""Maximum likelihood within bounds, with standard errors."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from volstream.arrays import FloatArray
from volstream.errors import InputError

_TRIAL_ITERATIONS, _MOST_ITERATIONS = 12, 300
_GRADIENT_STEP = 1e-5
_SMALL_GAIN = 0.05  # of log-likelihood, where a twentieth of a unit changes no test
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
    bounds = np.array([[each.inward(each.low), each.inward(each.high)] for each in unknowns.values()])
    points = [np.array([each.inward(start[name]) for name, each in unknowns.items()]) for start in starts]

    def values_at(point: FloatArray) -> dict[str, float]:
        places = zip(unknowns.items(), point.tolist(), strict=True)
        return report({name: each.outward(place) for (name, each), place in places})

    count = len(log_likelihoods(values_at(points[0])))

    def at(point: FloatArray) -> FloatArray:
        try:
            with np.errstate(all="ignore"):
                return log_likelihoods(values_at(point))
        except InputError:  # parameters that the model does not allow
            return np.full(count, np.nan)

    def loss(point: FloatArray) -> float:
        mean = float(at(point).mean())
        return -mean if math.isfinite(mean) else _IMPOSSIBLE

    def search(point: FloatArray, iterations: int) -> OptimizeResult:
        options = {"maxiter": iterations, "eps": _GRADIENT_STEP, "ftol": 3e-5 / count, "maxcor": 30}
        return minimize(loss, point, method="L-BFGS-B", bounds=bounds, options=options)

    if len(points) > 1:
        points = [min((search(point, _TRIAL_ITERATIONS) for point in points), key=lambda found: found.fun).x]
    first = search(points[0], _MOST_ITERATIONS)
    # A fresh search from the answer tells a maximum from a stall.
    best = min(first, search(first.x, _MOST_ITERATIONS), key=lambda found: found.fun)
    converged = best.fun < _IMPOSSIBLE and (
        bool(best.success) or count * (first.fun - best.fun) < _SMALL_GAIN
    )
    errors = _errors(at, values_at, best.x, bounds)
    return Maximum(values_at(best.x), errors, -count * float(best.fun), converged)


def _errors(
    at: Callable[[FloatArray], FloatArray],
    values_at: Callable[[FloatArray], dict[str, float]],
    point: FloatArray,
    bounds: FloatArray,
) -> dict[str, float | None]:
    """From the outer product of the returns' scores. A curvature would measure the cusp of a VG density."""
    step, names = 1 / math.sqrt(len(at(point))), list(values_at(point))
    free = np.flatnonzero((point - step > bounds[:, 0]) & (point + step < bounds[:, 1])).tolist()
    scores, slopes = {}, {}
    for index in free:
        shift = step * np.eye(len(point))[index]
        scores[index] = (at(point + shift) - at(point - shift)) / (2 * step)
        above, below = (list(values_at(point + sign * shift).values()) for sign in (1, -1))
        slopes[index] = np.subtract(above, below) / (2 * step)
    free = [index for index in free if np.isfinite(scores[index]).all()]
    while free:
        rows = np.array([scores[index] for index in free])
        sizes, directions = np.linalg.eigh(rows @ rows.T)
        if sizes[0] > _LARGEST_SEARCH_ERROR**-2:
            spread = directions.T @ np.array([slopes[index] for index in free])
            errors = np.sqrt((1 / sizes) @ spread**2).tolist()
            return {name: errors[index] if index in free else None for index, name in enumerate(names)}
        del free[int(np.abs(directions[:, 0]).argmax())]
    return dict.fromkeys(names)
