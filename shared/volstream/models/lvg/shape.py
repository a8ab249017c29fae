"""The `lvg` surface at any strike and maturity."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.errors import InputError
from volstream.models.lvg import grid
from volstream.models.lvg.step import MAX_SUBSTEPS, advance, empty_step, solve_expiries
from volstream.models.lvg.variance import step_variance
from volstream.models.tables import Tables
from volstream.surface.shape import Gap, Shape

LOG_VARIANCE_RANGE = (-40.0, 8.0)
SUBSTEPS_BEYOND = 4
_REMEMBERED_MATURITIES = 256
_RELATIVE_STEP = 1e-3
_TRACE_OF_MASS = 1e-250


class Steps(NamedTuple):
    """The parameters, with one row for each fitted expiry."""

    years: FloatArray
    substeps: IntArray
    knots: FloatArray  # in log moneyness
    log_variances: FloatArray  # spline coefficients, of the whole step from the expiry before
    # Prices do not depend on these two. They are for the next fit.
    entropy_weights: FloatArray
    signatures: FloatArray  # sums by which it knows that an expiry's quotes have not changed


SIGNATURE_LENGTH = 3


@dataclass(frozen=True, slots=True)
class _Slice:
    time_values: FloatArray
    masses: FloatArray
    variance: FloatArray  # of the step that led here
    substeps: int
    step_years: float
    rate: FloatArray | None = None  # at which the variance grows, unless that is in proportion to it
    first_masses: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class LocalVarianceGamma(Shape):
    """Short of an expiry, its step's variance is scaled by the share of the step's time that has passed."""

    steps: Steps
    # The tables, if a fit has them at hand
    solved: tuple[FloatArray, FloatArray] | None = field(default=None, repr=False)

    _recent: dict[float, FloatArray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def tables(self) -> tuple[FloatArray, FloatArray]:
        """Time values and masses at the nodes: of the payoff, and then of each expiry."""
        return self.solved or solve_expiries(self.steps.knots, self.steps.log_variances, self.steps.substeps)

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        return _spline(self._nodes(years), moneyness, kink=1.0)

    def time_values(self, years: FloatArray, starts: IntArray, moneyness: FloatArray) -> FloatArray:
        are_fitted = np.array_equal(years, self.steps.years)
        tables = (
            self.tables[0][1:] if are_fitted else np.array([self._nodes(each) for each in years.tolist()])
        )
        return grid.spline_values(tables, starts, moneyness, 1.0)

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        part = self._slice(years)
        return grid.call_slopes(part.time_values, moneyness), _density(part, moneyness)

    def time_slope(self, years: float, moneyness: FloatArray) -> FloatArray:
        return _spline(_gain_rate(self._slice(years)), moneyness, kink=0.0)

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        """Dupire's formula on the grid. Between nodes the spline's own ratio would swing in the far wings."""
        part = self._slice(years)
        gain, spread = _gain_rate(part), part.masses / grid.MASS_PER_VALUE
        # Where no probability is left, the step's own rate stands in.
        rate = part.variance / part.step_years if part.rate is None else part.rate.copy()
        np.divide(gain, spread, out=rate, where=np.minimum(gain, spread) > _TRACE_OF_MASS)
        return np.interp(moneyness, grid.NODE, rate)

    def audit_table(self, years: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The spline's coefficients: if they are free of arbitrage, so is every strike.

        Between and beyond them, a maturity is one more step with a positive variance, which adds none.
        """
        return grid.NODE, self.tables[0]

    def around_events(self, gap: Gap) -> Shape | None:
        """The ordinary part of the step has the shape of the steps before it that hold no event.

        With none before, it has that of the first one after. It is nowhere more than the whole.
        """
        bounds, row = [0.0, *self.steps.years.tolist()], self._rows.get(gap.end)
        if row is None or bounds[row - 1] != gap.start:
            return None
        steps = enumerate(pairwise(bounds))
        plain = [step for step, (start, end) in steps if not any(start < x <= end for x in gap.event_years)]
        like = [step for step in plain if step < row] or plain[:1]
        gains = np.diff(self.tables[0][:, grid.CENTRE] ** 2)  # in proportion to variance at the money
        if not gains[like].sum() > 0:
            return None
        whole, scale = self._variance(row - 1), (1 - gap.event_share) * gains[row - 1] / gains[like].sum()
        ordinary = np.minimum(scale * np.sum([self._variance(step) for step in like], axis=0), whole)
        return _AroundEvents(self.steps, self.tables, row - 1, ordinary, gap.passed * (whole - ordinary))

    @cached_property
    def _rows(self) -> dict[float, int]:
        return {years: row for row, years in enumerate(self.steps.years.tolist(), start=1)}

    @cached_property
    def _rate_beyond(self) -> FloatArray:
        """Mean local variance over the later half of the maturities. The last step may be only hours long."""
        ends = self.steps.years
        starts = np.concatenate([[0.0], ends[:-1]])
        shares = np.maximum(ends - np.maximum(starts, 0.5 * ends[-1]), 0) / (ends - starts)
        total = np.sum(
            [shares[expiry] * self._variance(int(expiry)) for expiry in np.flatnonzero(shares)], axis=0
        )
        return total / (0.5 * ends[-1])

    def _nodes(self, years: float) -> FloatArray:
        row, recent = self._rows.get(years), self._recent
        if row is not None:
            return self.tables[0][row]
        nodes = recent.get(years)
        if nodes is None:
            if len(recent) >= _REMEMBERED_MATURITIES:
                recent.clear()
            nodes = recent[years] = self._slice(years).time_values
        return nodes

    def _variance(self, expiry: int) -> FloatArray:
        return step_variance(self.steps.knots[expiry], self.steps.log_variances[expiry])

    def _slice(self, years: float) -> _Slice:
        ends = self.steps.years
        expiry = int(np.searchsorted(ends, years))
        start = float(ends[expiry - 1]) if expiry else 0.0
        if expiry == len(ends):
            rate, substeps = self._rate_beyond, SUBSTEPS_BEYOND
        else:
            rate, substeps = self._variance(expiry) / (ends[expiry] - start), int(self.steps.substeps[expiry])
        variance = rate * (years - start)
        time_values, masses = _step(variance, substeps, self.tables[1][expiry], self.tables[0][expiry])
        return _Slice(time_values, masses, variance, substeps, years - start)

    def to_parameters(self) -> dict[str, Any]:
        return {name: column.tolist() for name, column in self.steps._asdict().items()}

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        Tables("lvg", parameters).allow_only(*Steps._fields)
        try:
            years, substeps, knots, log_variances = (
                np.array(parameters[name], float) for name in Steps._fields[:4]
            )
            weights = np.array(parameters.get("entropy_weights", np.zeros(years.shape)), float)
            signatures = np.array(
                parameters.get("signatures", np.zeros((years.size, SIGNATURE_LENGTH))), float
            )
        except KeyError as error:
            raise InputError(f"lvg needs the parameter {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"lvg parameters must be tables of numbers: {error}") from None
        _require(
            np.isin(substeps, np.arange(1, MAX_SUBSTEPS + 1)).all(), f"substeps from 1 to {MAX_SUBSTEPS}"
        )
        steps = Steps(years, substeps.astype(np.int64), knots, log_variances, weights, signatures)
        _validate(steps)
        return cls(steps)


@dataclass(frozen=True, eq=False)
class _AroundEvents(LocalVarianceGamma):
    """Within one step, whose variance is that of the events so far, and ordinary variance in proportion."""

    expiry: int = 0
    ordinary: FloatArray = field(default_factory=lambda: np.empty(0))
    arrived: FloatArray = field(default_factory=lambda: np.empty(0))

    def _nodes(self, years: float) -> FloatArray:
        if years not in self._recent:
            self._recent[years] = self._slice(years).time_values
        return self._recent[years]

    def _slice(self, years: float) -> _Slice:
        start = float(self.steps.years[self.expiry - 1]) if self.expiry else 0.0
        rate, substeps = (
            self.ordinary / (self.steps.years[self.expiry] - start),
            int(self.steps.substeps[self.expiry]),
        )
        variance = self.arrived + rate * (years - start)
        time_values, masses = _step(
            variance, substeps, self.tables[1][self.expiry], self.tables[0][self.expiry]
        )
        return _Slice(
            time_values, masses, variance, substeps, years - start, rate, self.tables[1][self.expiry]
        )


def _validate(steps: Steps) -> None:
    years, substeps, knots, log_variances, weights, signatures = steps
    _require(all(np.isfinite(column).all() for column in steps), "finite numbers")
    _require(
        years.ndim == 1 and years.size and (np.diff(years, prepend=0) > 0).all(), "years that rise from zero"
    )
    _require(substeps.shape == weights.shape == years.shape, "substeps and an entropy weight for each expiry")
    _require(signatures.shape == (len(years), SIGNATURE_LENGTH), "one signature for each expiry")
    _require(knots.ndim == 2 and len(knots) == len(years) and knots.shape[1] > 1, "knots for each expiry")
    _require((np.diff(knots) > 0).all(), "knots that rise")
    _require((knots[:, 0] < 0).all() and (knots[:, -1] > 0).all(), "knots on both sides of the forward")
    _require(log_variances.shape == (len(years), knots.shape[1] + 1), "one more log variance than knots")
    low, high = LOG_VARIANCE_RANGE
    _require(
        low <= log_variances.min() and log_variances.max() <= high, f"log variances from {low:g} to {high:g}"
    )


def _require(holds: object, what: str) -> None:
    if not holds:
        raise InputError(f"lvg parameters need {what}")


def _step(
    variance: FloatArray, substeps: int, masses: FloatArray, time_values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    step, result = empty_step(), np.empty(grid.NODES)
    step.stiffness[:] = substeps * grid.MASS_PER_VALUE / variance
    advance(step, substeps, masses, time_values, result)
    return result, step.masses[substeps - 1]


def _gain_rate(part: _Slice) -> FloatArray:
    """d(time value)/dt at the nodes: the gain of one more sub-step, over the time that one stands for."""
    if part.rate is not None and part.first_masses is not None:
        moment, none = _RELATIVE_STEP * part.step_years, np.zeros(grid.NODES)
        before, after = (
            _step(part.variance + side * moment * part.rate, part.substeps, part.first_masses, none)[0]
            for side in (-1, 1)
        )
        return np.maximum(after - before, 0) / (2 * moment)
    gain, _ = _step(part.variance / part.substeps, 1, part.masses, np.zeros(grid.NODES))
    return gain * part.substeps / part.step_years


def _density(part: _Slice, moneyness: FloatArray) -> FloatArray:
    return np.interp(moneyness, grid.KNOTS, part.masses * grid.DENSITY_PER_MASS)


def _spline(nodes: FloatArray, moneyness: FloatArray, kink: float) -> FloatArray:
    return grid.spline_values(
        nodes[None], np.array([0, len(moneyness)]), np.ascontiguousarray(moneyness), kink
    )
