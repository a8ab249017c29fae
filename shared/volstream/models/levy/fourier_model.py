"""What the models of this family share: parameters, the mean correction and the pricers."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import ComplexArray, FloatArray, IntArray
from volstream.errors import InputError
from volstream.market.contracts import intrinsic_value
from volstream.models.levy.parameters import Range, checked, in_order
from volstream.numerics.arguments import one_number, one_positive, strikes_and_calls
from volstream.numerics.fourier.contour import Inversion
from volstream.numerics.fourier.cos import MOST_TERMS, cos_time_values
from volstream.numerics.fourier.law import Years, cumulants, moment
from volstream.numerics.fourier.monte_carlo import MOST_PAIRS, Estimate, simulated_time_values
from volstream.surface.shape import Shape


@dataclass(frozen=True, slots=True)
class FourierModel(Shape):
    """The underlying over its forward is exp(Z_t) / E exp(Z_t). A model says what Z_t is."""

    NAME: ClassVar[str]
    RANGES: ClassVar[Mapping[str, Range]]  # by public name, in the order of the fields

    def __post_init__(self) -> None:
        for field, (name, allowed) in zip(fields(self), self.RANGES.items(), strict=True):
            object.__setattr__(self, field.name, checked(self.NAME, name, getattr(self, field.name), allowed))
        self.check()

    def check(self) -> None:
        """Raise `InputError` if parameters that are each in range are impossible together."""

    def to_parameters(self) -> dict[str, Any]:
        return {
            name: getattr(self, field.name) for field, name in zip(fields(self), self.RANGES, strict=True)
        }

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        return cls(*in_order(cls.NAME, parameters, list(cls.RANGES)))

    @abstractmethod
    def cumulant(self, z: ComplexArray, years: Years) -> ComplexArray:
        """log E exp(z Z_t)."""

    @abstractmethod
    def cumulant_gradient(self, z: ComplexArray, years: Years) -> ComplexArray:
        """Its slope in each parameter, by parameter and then by z."""

    @abstractmethod
    def moment_range(self, years: Years) -> tuple[Years, Years]:
        """The real z between which the cumulant is finite."""

    @abstractmethod
    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        """Draws of Z_t in two rows, of which the second is antithetic to the first."""

    @property
    def horizon_years(self) -> float:
        """Up to this maturity the forward is sure to be finite."""
        return math.inf

    def characteristic_function(self, u: ArrayLike, years: float) -> ComplexArray:
        """Of the log of the underlying over its forward."""
        z = 1j * np.asarray(u, np.complex128)
        return moment(self, z.ravel(), self._maturity(years)).reshape(z.shape)

    def cumulants(self, years: float) -> FloatArray:
        """The first four of Z_t."""
        return cumulants(self, self._maturity(years))

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        return self.time_values(np.array([years], np.float64), np.array([0, len(moneyness)]), moneyness)

    def time_values(self, years: FloatArray, starts: IntArray, moneyness: FloatArray) -> FloatArray:
        self._require_forward(years.max(initial=0.0))
        return Inversion(self, years, starts, moneyness).values

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The law is a true one, so a density below zero is the pricer's rounding."""
        slope, density = Shape.strike_slopes(self, years, moneyness)
        return slope, np.maximum(density, 0.0)

    def price_by_cos(
        self, forward: float, strikes: ArrayLike, years: float, right: ArrayLike, terms: int | None = None
    ) -> FloatArray:
        size = None if terms is None else int(checked("COS", "terms", terms, (2, MOST_TERMS)))
        return self._price_by(lambda t, x: cos_time_values(self, t, x, size), forward, strikes, years, right)

    def price_by_carr_madan(
        self, forward: float, strikes: ArrayLike, years: float, right: ArrayLike, damping: float | None = None
    ) -> FloatArray:
        from volstream.numerics.fourier.fft import carr_madan_time_values

        damping = None if damping is None else one_number(damping, "damping")
        return self._price_by(
            lambda t, x: carr_madan_time_values(self, t, x, damping), forward, strikes, years, right
        )

    def price_by_time_value_fft(
        self, forward: float, strikes: ArrayLike, years: float, right: ArrayLike
    ) -> FloatArray:
        from volstream.numerics.fourier.fft import time_value_fft

        return self._price_by(lambda t, x: time_value_fft(self, t, x), forward, strikes, years, right)

    def price_by_monte_carlo(
        self,
        forward: float,
        strikes: ArrayLike,
        years: float,
        right: ArrayLike,
        pairs: int = 100_000,
        seed: int = 0,
    ) -> Estimate:
        pairs = int(checked("Monte Carlo", "pairs", pairs, (2, MOST_PAIRS)))
        seed = int(checked("Monte Carlo", "seed", seed, (0, 2**53)))
        forward = one_positive(forward, "forward")
        strikes, calls = strikes_and_calls(strikes, right)
        estimate = simulated_time_values(self, self._maturity(years), strikes.ravel() / forward, pairs, seed)
        values, errors = (forward * each.reshape(strikes.shape) for each in estimate)
        return Estimate(values + intrinsic_value(forward, strikes, calls), errors)

    def _price_by(
        self,
        pricer: Callable[[float, FloatArray], FloatArray],
        forward: float,
        strikes: ArrayLike,
        years: float,
        right: ArrayLike,
    ) -> FloatArray:
        forward = one_positive(forward, "forward")
        strikes, calls = strikes_and_calls(strikes, right)
        time_values = pricer(self._maturity(years), strikes.ravel() / forward).reshape(strikes.shape)
        return forward * time_values + intrinsic_value(forward, strikes, calls)

    def _maturity(self, years: float) -> float:
        years = one_positive(years, "years")
        self._require_forward(years)
        return years

    def _require_forward(self, years: float) -> None:
        if years >= self.horizon_years:
            raise InputError(
                f"{self.NAME}: with these parameters the forward explodes, so prices stop at "
                f"{self.horizon_years:.4g} years and there is none at {years:.4g}"
            )


@dataclass(frozen=True, slots=True)
class LevyProcess(FourierModel):
    """Independent, stationary increments: the cumulant is the maturity times one exponent."""

    @abstractmethod
    def exponent(self, z: ComplexArray) -> ComplexArray:
        """log E exp(z Z_1)."""

    @abstractmethod
    def exponent_gradient(self, z: ComplexArray) -> ComplexArray: ...

    def cumulant(self, z: ComplexArray, years: Years) -> ComplexArray:
        return years * self.exponent(z)

    def cumulant_gradient(self, z: ComplexArray, years: Years) -> ComplexArray:
        return years * self.exponent_gradient(z)


@dataclass(frozen=True, slots=True)
class JumpProcess(LevyProcess):
    @abstractmethod
    def log_levy_density(self, jumps: FloatArray) -> FloatArray: ...

    def levy_density(self, jumps: ArrayLike) -> FloatArray:
        """Jumps a year, for each unit of jump size in the log price."""
        return np.exp(self.log_levy_density(np.asarray(jumps, np.float64)))
