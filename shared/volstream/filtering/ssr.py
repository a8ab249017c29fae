"""The skew-stickiness ratio, learned online and shrunk hard to the market's usual one.

It is the slope of a regression: of the change in the month's variance at the money, on the skew times the
return. Plain least squares loses to a constant on real data, so the usual ratio is a tight prior, and the
memory is too short for the data ever to outvote it wholly.
"""

from typing import Self

from pydantic import NonNegativeFloat

from volstream.filtering.observations import Level
from volstream.filtering.stored import Stored
from volstream.market.clock import SECONDS_PER_YEAR
from volstream.market.conventions.convention import SSR_RANGE

_PRIOR_DEVIATION = 0.1
_MEMORY = 100.0  # in changes
# Over less than this, quotes have not all caught up with the forward.
_SHORTEST_YEARS = 600 / SECONDS_PER_YEAR
# The variance of what the return leaves unexplained: as first supposed, with its weight; and at least.
_FIRST_RESIDUAL, _FIRST_COUNT, _LEAST_RESIDUAL = 4.0, 5.0, 1.0
_LARGEST_RETURN = 2.0  # in deviations; a larger one counts as if it had taken longer


class SsrEstimate(Stored):
    """Changes are of the log variance, for a year of variance time."""

    usual: float = 1.0
    count: NonNegativeFloat = 0.0
    xx: NonNegativeFloat = 0.0
    xy: float = 0.0
    yy: NonNegativeFloat = 0.0
    # The change that is under way
    start: Level | None = None
    log_return: float = 0.0
    years: NonNegativeFloat = 0.0

    @property
    def ratio(self) -> float:
        explained = self.xy**2 / self.xx if self.xx else 0.0
        residual = (self.yy - explained + _FIRST_COUNT * _FIRST_RESIDUAL) / (self.count + _FIRST_COUNT)
        prior = max(residual, _LEAST_RESIDUAL) / _PRIOR_DEVIATION**2
        ratio = self.usual + (self.xy - self.usual * self.xx) / (prior + self.xx)
        return min(max(ratio, SSR_RANGE[0]), SSR_RANGE[1])

    def after_return(self, log_return: float | None, years: float, usual: float) -> Self:
        """With no return, or none that is an ordinary one, the change under way is given up."""
        if log_return is None:
            return self.changed(usual=usual, start=None)
        return self.changed(usual=usual, log_return=self.log_return + log_return, years=self.years + years)

    @property
    def is_due(self) -> bool:
        return self.start is None or self.years >= _SHORTEST_YEARS

    def after_surface(self, month: Level) -> Self:
        start, fresh = self.start, {"start": month, "log_return": 0.0, "years": 0.0}
        if start is None:
            return self.changed(**fresh)
        x, y = start.slope / start.variance * self.log_return, month.variance / start.variance - 1
        weight = 1 / max(self.years, (self.log_return / _LARGEST_RETURN) ** 2 / start.variance)
        kept = 1 - 1 / _MEMORY
        return self.changed(
            count=kept * self.count + 1,
            xx=kept * self.xx + weight * x * x,
            xy=kept * self.xy + weight * x * y,
            yy=kept * self.yy + weight * y * y,
            **fresh,
        )
