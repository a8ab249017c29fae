"""One expiry's variance curve, given the prices at the expiry before: as a root, or by least squares."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.least_squares import Linearised, Minimum, minimise
from volstream.calibration.local_vol.smile import Smile
from volstream.models.local_vol.clocks import CALENDAR, ROUGH_CALENDAR, Clock
from volstream.models.local_vol.mesh import PAYOFF, SEARCH, Profile, interpolation, nodes_of, refine
from volstream.models.local_vol.shape import VARIANCE_RANGE
from volstream.models.local_vol.step import Step, step_from
from volstream.models.local_vol.variance import Form, VarianceCurve

# Values at the smile's rows, and a way to get their slopes in the log variances.
Pricer = Callable[[FloatArray], Linearised]

# A variance stays within these factors of the expiry's implied variance at the money.
_FLOOR, _CEILING = 1e-3, 1e4
_LONGEST_STEP = 1.5
_ROOT_ITERATIONS, _ROOT_TOLERANCE = 25, 1e-3
_ITERATIONS, _TOLERANCE = 60, 2e-3
# On differences of log variance, and on its distance from the prior's. Misses are in half-spreads.
_SLOPE_PENALTY, _BEND_PENALTY, _PRIOR_PENALTY = 0.1, 0.2, 0.2
# The search mesh may differ from the full one by this many half-spreads before the search is repeated.
_MESH_TOLERANCE = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class Fitted:
    curve: VarianceCurve
    end: Profile
    iterations: int
    converged: bool


@dataclass(frozen=True, slots=True, eq=False)
class Term:
    smile: Smile
    start: Profile
    years: float
    step_years: float
    form: Form
    clock: Clock
    wing_slope: float

    def curve(self, knots: FloatArray, log_variances: FloatArray) -> VarianceCurve:
        variances = np.clip(np.exp(log_variances), *VARIANCE_RANGE)
        return VarianceCurve(self.form, knots, variances, self.wing_slope)

    def mids_are_attainable(self) -> bool:
        """They are convex in strike, and above the prices of the expiry before."""
        smile, moneyness = self.smile, np.exp(self.smile.strikes)
        calls = np.concatenate([[1.0], smile.mids + np.maximum(1 - moneyness, 0)])
        slopes = np.append(np.diff(calls) / np.diff(moneyness, prepend=0.0), 0.0)
        return bool((np.diff(slopes) > 0).all() and (smile.mids > self.start.at(smile.strikes)).all())

    def find_root(self, guess: FloatArray) -> Fitted:
        """A knot at each strike, and as many equations. Newton's method, damped until it is near."""
        smile = self.smile
        scale = 1 / np.minimum(smile.half_spread[: smile.quoted], 0.1 * smile.mids)

        def equations(_: FloatArray, values: FloatArray, slopes: Callable[[], FloatArray]) -> Linearised:
            misses = (values[: smile.quoted] - smile.mids) * scale
            return misses, lambda: slopes()[: smile.quoted] * scale[:, None]

        fitted = self._search(smile.strikes, guess, equations, _ROOT_ITERATIONS, 0.1 * _ROOT_TOLERANCE)
        worst = np.abs((fitted.end.at(smile.strikes) - smile.mids) * scale).max()
        return replace(fitted, converged=bool(worst <= _ROOT_TOLERANCE))

    def least_squares(self, knots: FloatArray, guess: FloatArray, prior_weight: float) -> Fitted:
        """With a `prior_weight`, the guess is the prior's curve, and the fit stays near it where it can."""
        unit = np.eye(len(knots))
        roughness = np.vstack(
            [_SLOPE_PENALTY * np.diff(unit, axis=0), _BEND_PENALTY * np.diff(unit, 2, axis=0)]
        )
        penalty = np.vstack([roughness, _PRIOR_PENALTY * np.sqrt(prior_weight) * unit])
        rest = np.concatenate([roughness @ self._flat(knots), penalty[len(roughness) :] @ guess])

        def objective(point: FloatArray, values: FloatArray, slopes: Callable[[], FloatArray]) -> Linearised:
            misses, per_value = quote_residuals(self.smile, values)
            residuals = np.concatenate([misses, penalty @ point - rest])
            return residuals, lambda: np.vstack([slopes() * per_value[:, None], penalty])

        return self._search(knots, guess, objective, _ITERATIONS, _MESH_TOLERANCE)

    def _flat(self, knots: FloatArray) -> FloatArray:
        """The log variances that stand for the vol at the money."""
        return np.log(self.smile.width**2 / self.years) + 2 * knots * (self.form is Form.NORMAL_VARIANCE)

    def _search(
        self,
        knots: FloatArray,
        point: FloatArray,
        objective: Callable[[FloatArray, FloatArray, Callable[[], FloatArray]], Linearised],
        iterations: int,
        mesh_tolerance: float,
    ) -> Fitted:
        """Search on a coarse mesh. While the full one disagrees, add the difference and search again."""
        flat, (least, most) = self._flat(knots), np.log(VARIANCE_RANGE)
        lower = np.clip(flat + np.log(_FLOOR), least, most)
        upper = np.clip(np.maximum(flat, self._flat(0 * knots)) + np.log(_CEILING), least, most)
        point, spent = np.clip(point, lower, upper), 0
        correction = np.zeros(len(self.smile.points))
        price = self.pricer(self.curve(knots, point))

        def evaluate(point: FloatArray) -> Linearised:
            values, slopes = price(point)
            return objective(point, values + correction, slopes)

        for _ in range(3):
            scale = np.full(len(knots), _LONGEST_STEP)
            best: Minimum = minimise(
                evaluate, point, lower, upper, iterations, _TOLERANCE, scale, 0.1 * mesh_tolerance**2
            )
            point, spent, curve = best.point, spent + best.iterations, self.curve(knots, best.point)
            end = step_from(self.start, curve, self.step_years, self.clock).end
            values = end.at(self.smile.points)
            if (
                np.abs(values - price(point)[0] - correction) <= mesh_tolerance * self.smile.half_spread
            ).all():
                break
            price = self.pricer(curve)
            correction = values - price(point)[0]
        return Fitted(curve, end, spent, best.converged)

    def pricer(self, near: VarianceCurve) -> Pricer:
        """On a coarse mesh that suits curves like `near`."""
        edges = refine(PAYOFF.edges, near, self.step_years, 0.5 * self.start.deviation, SEARCH)
        start = Profile(edges, self.start.at(nodes_of(edges)))
        cells, weights = interpolation(edges, self.smile.points)
        # Only the gain is taken from the coarse mesh, as the earlier prices have finer detail.
        before = self.start.at(self.smile.points)
        clock = ROUGH_CALENDAR if self.clock is CALENDAR else self.clock

        def price(log_variances: FloatArray) -> Linearised:
            step = Step(start, self.curve(near.knots, log_variances), self.step_years, clock)
            values = before + np.einsum("pn,pn->p", weights, step.gain[cells])
            return values, lambda: (weights[:, None] @ step.sensitivities()[cells])[:, 0]

        return price


def quote_residuals(smile: Smile, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Residuals, and their slopes in the values.

    Within the spread the loss is the squared miss in half-spreads. Far outside it grows only as the miss,
    so that a wrong quote is left out rather than split with its neighbours.
    """
    misses = (values - smile.goal) / smile.half_spread
    counts = (np.arange(len(values)) < smile.quoted) | (misses > 0)
    hypotenuse, root_weight = np.hypot(1, misses), np.sqrt(smile.weight) * counts
    shrink = np.sqrt(2 / (1 + hypotenuse))
    return root_weight * misses * shrink, root_weight / (shrink * hypotenuse * smile.half_spread)
