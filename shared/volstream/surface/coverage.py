"""What stands behind each price of a surface: its expiry's trust, its quotes' age, and their strikes."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from volstream.arrays import BoolArray, FloatArray

_Number = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class Trust(NamedTuple):
    """Of the prices at one expiry. None stands for what the surface does not record."""

    trusted: bool | None
    distrust: str | None  # why not
    quote_age_seconds: float | None  # at the surface's time
    extrapolated: BoolArray | None  # for each strike

    def flags(self, count: int) -> list[bool | None]:
        """`extrapolated` as a plain list."""
        return [None if self.extrapolated is None else bool(self.extrapolated[each]) for each in range(count)]


class Coverage(BaseModel):
    """Each list has one value for each expiry."""

    model_config = ConfigDict(frozen=True, extra="ignore", defer_build=True)

    distrust: list[Annotated[str, Field(max_length=40)] | None] = Field(
        description="Why its prices are not trusted, for its own or the surface's reasons; null if they are"
    )
    quote_age_seconds: list[_Number | None] = Field(description="The median, at the surface's time")
    strikes: list[tuple[_Number, _Number] | None] | None = Field(
        description="The lowest and highest that were fitted with a bid; null if it was not fitted"
    )

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len({len(each) for _, each in self if each is not None}) > 1:
            raise ValueError("the coverage needs one value of each kind for each expiry")
        return self

    @classmethod
    def of_message(cls, message: Mapping[str, Any]) -> Self | None:
        """For a message from before there was one, whose report and error bars say all but the ages."""
        try:
            quality, bars = message["quality"], message.get("error_bars")
            whole = None if message["trusted"] else "poor_fit" if quality["arbitrage_free"] else "arbitrage"
            return cls(
                distrust=[
                    whole if each["trusted"] else each.get("distrust") or "poor_fit"
                    for each in quality["expiries"]
                ],
                quote_age_seconds=[None] * len(quality["expiries"]),
                strikes=bars and [(each[0], each[-1]) if each else None for each in bars["strikes"]],
            )
        except (LookupError, TypeError, ValueError, AttributeError):
            return None

    def at(self, listed: Sequence[float], years: float, strikes: FloatArray) -> Trust:
        """Between two listed expiries the worse of the two counts. Beyond the last nothing is trusted."""
        later = bisect_left(listed, years)
        is_listed = later < len(listed) and listed[later] == years
        near = [later] if is_listed else [each for each in (later - 1, later) if 0 <= each < len(listed)]
        distrust = next(filter(None, (self.distrust[each] for each in near)), None)
        distrust = distrust or ("beyond_last_expiry" if later == len(listed) else None)
        ages = [age for each in near if (age := self.quote_age_seconds[each]) is not None]
        outside = None
        if self.strikes is not None:
            low, high = np.inf, 0.0
            ranges = [found for each in near if (found := self.strikes[each])]
            if len(ranges) == (1 if is_listed else 2):
                low, high = (
                    np.interp(years, [listed[each] for each in near], side) for side in np.transpose(ranges)
                )
            outside = (strikes < low) | (strikes > high)
        return Trust(distrust is None, distrust, max(ages, default=None), outside)
