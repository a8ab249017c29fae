"""What the four models share: a variance curve for each expiry, and a step from each expiry to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from volstream.arrays import FloatArray
from volstream.models.local_vol.clocks import Clock
from volstream.models.local_vol.mesh import PAYOFF, Profile
from volstream.models.local_vol.step import Step, step_from
from volstream.models.local_vol.variance import Form, VarianceCurve
from volstream.models.tables import Tables
from volstream.surface.shape import Shape

VARIANCE_RANGE = (1e-10, 1e6)
KNOT_REACH = 12.0
MOST_KNOTS = 12_000
MOST_EXPIRIES = 250
WING_SLOPE, STEEPEST_WING = 0.1, 100.0


@dataclass(frozen=True, eq=False)
class PiecewiseModel(Shape):
    """`curves[j]` rules from the expiry before up to `years[j]`, and the last one for ever after."""

    NAME: ClassVar[str]
    FORMS: ClassVar[Mapping[str, Form]]  # by the name of the `shape` parameter; the first is the default
    CLOCK: ClassVar[Clock]

    years: FloatArray
    curves: tuple[VarianceCurve, ...]
    solved: tuple[Profile, ...] | None = field(default=None, repr=False)  # if a fit has them at hand

    @cached_property
    def profiles(self) -> tuple[Profile, ...]:
        """The time values of the payoff, and then of each expiry."""
        if self.solved:
            return self.solved
        profiles = [PAYOFF]
        for curve, years in zip(self.curves, np.diff(self.years, prepend=0.0).tolist(), strict=True):
            profiles.append(step_from(profiles[-1], curve, years, self.CLOCK).end)
        return tuple(profiles)

    def curve_at(self, years: float) -> VarianceCurve:
        return self.curves[min(int(np.searchsorted(self.years, years)), len(self.curves) - 1)]

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        return np.maximum(self._profile(years).at(np.log(moneyness)), 0.0)

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        profile, points = self._profile(years), np.log(moneyness)
        slope, bend = profile.at(points, derivative=1), profile.at(points, derivative=2)
        return slope / moneyness - (moneyness < 1), np.maximum(bend - slope, 0.0) / moneyness / moneyness

    def time_slope(self, years: float, moneyness: FloatArray) -> FloatArray:
        return np.maximum(self._step(years).time_slope().at(np.log(moneyness)), 0.0)

    def _step(self, years: float) -> Step:
        passed = int(np.searchsorted(self.years, years))
        since = years - float(self.years[passed - 1]) if passed else years
        return step_from(self.profiles[passed], self.curve_at(years), since, self.CLOCK)

    def _profile(self, years: float) -> Profile:
        expiry = int(np.searchsorted(self.years, years))
        if expiry < len(self.years) and self.years[expiry] == years:
            return self.profiles[expiry + 1]
        return self._step(years).end

    def to_parameters(self) -> dict[str, Any]:
        first = self.curves[0]
        return {
            "shape": next(name for name, form in self.FORMS.items() if form is first.form),
            "years": self.years.tolist(),
            "knots": [curve.knots.tolist() for curve in self.curves],
            "variances": [curve.variances.tolist() for curve in self.curves],
            "wing_slope": first.wing_slope,
        }

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        tables = Tables(cls.NAME, parameters)
        tables.allow_only("years", "knots", "variances", "shape", "wing_slope")
        shape = parameters.get("shape", next(iter(cls.FORMS)))
        tables.require(isinstance(shape, str) and shape in cls.FORMS, f"a shape among {', '.join(cls.FORMS)}")
        years = tables.times("years", MOST_EXPIRIES)
        knots = tables.rows("knots", len(years), -KNOT_REACH, KNOT_REACH)
        variances = tables.rows("variances", len(years), *VARIANCE_RANGE)
        wing_slope = tables.number("wing_slope", WING_SLOPE, 0.0, STEEPEST_WING)
        tables.require(sum(map(len, knots)) <= MOST_KNOTS, f"at most {MOST_KNOTS} knots in all")
        tables.require(all((np.diff(row) > 0).all() for row in knots), "knots that rise")
        tables.require(list(map(len, knots)) == list(map(len, variances)), "one variance for each knot")
        pairs = zip(knots, variances, strict=True)
        return cls(years, tuple(VarianceCurve(cls.FORMS[shape], *pair, wing_slope) for pair in pairs))


class DiffusionModel(PiecewiseModel):
    """In calendar time, the curves are Dupire's local variance itself."""

    def local_variance(self, years: float, moneyness: FloatArray) -> FloatArray:
        return self.curve_at(years).variance(np.log(moneyness)[:, None])[:, 0]
