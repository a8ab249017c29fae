"""What every calibration method is given, and what it gives back.

A method is a package with a `calibrate` module that has

    def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution

It raises `FitError`, saying why, where the model cannot serve the quotes.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.surface.shape import Shape
from volstream.surface.stickiness import SmileMove
from volstream.surface.timeline import Timeline

Options = Mapping[str, str | float]


@dataclass(frozen=True, slots=True, eq=False)
class Targets:
    """The usable out-of-the-money quotes as time values in forward units, by expiry and then by strike.

    Where such a quote is missing, its in-the-money twin stands in, by parity. Every expiry here has at least
    one quote with both sides.
    """

    expiries: IntArray  # microseconds
    years: FloatArray
    starts: IntArray  # expiry j holds quotes starts[j] to starts[j + 1]
    moneyness: FloatArray
    bid: FloatArray  # zero where there is none: the ask is then only an upper bound
    ask: FloatArray
    half_spread: FloatArray  # above zero, even where the market is locked
    weight: FloatArray  # one, or less for a stale quote
    rows: IntArray  # each quote's row in the chain

    @property
    def mid(self) -> FloatArray:
        return 0.5 * (self.bid + self.ask)

    def quotes_of(self, expiry: int) -> slice:
        return slice(int(self.starts[expiry]), int(self.starts[expiry + 1]))

    def select(self, keep: BoolArray) -> Self:
        """The marked quotes, less those of any expiry that is left with no bid."""
        owner = np.repeat(np.arange(len(self.years)), np.diff(self.starts))
        alive = np.bincount(owner[keep & (self.bid > 0)], minlength=len(self.years)) > 0
        keep = keep & alive[owner]
        counts = np.bincount(owner[keep], minlength=len(self.years))[alive]
        per_quote = (self.moneyness, self.bid, self.ask, self.half_spread, self.weight)
        moneyness, bid, ask, half_spread, weight = (column[keep] for column in per_quote)
        starts = np.concatenate([[0], np.cumsum(counts)])
        expiries, years = self.expiries[alive], self.years[alive]
        return type(self)(expiries, years, starts, moneyness, bid, ask, half_spread, weight, self.rows[keep])

    def __len__(self) -> int:
        return len(self.moneyness)


@dataclass(frozen=True, slots=True)
class Guidance:
    """The filter's opinion of how the market has moved since the previous fit."""

    variance_ratio: float = 1.0  # instantaneous variance now, over what it was then
    reversion_years: float = 0.25  # the log of that ratio fades as exp(-maturity / reversion_years)
    looseness: float = 1.0  # one or more; divides the prior's weight after a surprise
    ssr: float | None = None  # as learned; with none, the market's usual one
    smile: SmileMove | None = None  # what the return has done to a prior that was not advanced

    def shift(self, years: ArrayLike, log_moneyness: ArrayLike = 0.0) -> FloatArray:
        """The change in the log of the local variance at these maturities and strikes."""
        years = np.asarray(years, np.float64)
        level = math.log(self.variance_ratio) * np.exp(-years / self.reversion_years)
        return level + (
            self.smile.shift(years, log_moneyness) if self.smile else np.zeros_like(log_moneyness)
        )


@dataclass(frozen=True, slots=True, eq=False)
class Prior:
    """The previous fit of the same model. Its maturities count from `elapsed_years` ago."""

    shape: Shape
    elapsed_years: float
    entropy_weight: float | None
    guidance: Guidance = field(default_factory=Guidance)
    timeline: Timeline | None = None  # with none, it ran on calendar time
    advanced_years: float = 0.0  # from its quotes to the time from which its maturities count

    def maturities(self, years: FloatArray) -> FloatArray:
        """Where the instants at `years` from now lie on its shape. What has passed is behind that of zero."""
        years = years + self.elapsed_years
        return years if self.timeline is None else self.timeline.maturities(years)


@dataclass(frozen=True, slots=True, eq=False)
class Uncertainty:
    """One value for each target."""

    errors: FloatArray  # one standard error of the fitted value, in forward units
    leverage: FloatArray  # d(fitted value) / d(own mid), from 0 to 1


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    shape: Shape
    parameter_count: int
    iterations: int
    converged: bool
    entropy_weight: float | None = None  # alpha, to be carried to the next fit
    entropy: float | None = None  # relative to the prior
    notes: tuple[str, ...] = ()
    uncertainty: Callable[[], Uncertainty] | None = None  # worked out only if someone asks
