"""How much the forward really moves over a gap of each length, beside what the options imply.

Options add a risk premium, and over a second the quotes' own noise counts too. One learned ratio for each
class of gap takes up both. Where the market's sessions are not known, it learns nights and weekends as well.
"""

from bisect import bisect
from typing import Self

from pydantic import Field, PositiveFloat

from volstream.filtering.stored import Stored
from volstream.market.clock import SECONDS_PER_YEAR

# Ticks, minutes, hours, a night or a day, a weekend or more.
_EDGES_SECONDS = (30, 1800, 6 * 3600, 36 * 3600)
_FIRST_RATIOS = (1.0, 1.0, 1.0, 1.0, 0.6)
_FIRST_COUNT = 5.0
_SETTLED_COUNT = 30.0
# Memory is the longer of the two.
_MEMORY_YEARS, _MEMORY_COUNT = 10 / 365, 100
# A young ratio would absorb a burst in minutes, so a burst is learned as if a day of returns came before it.
_BURST_YEARS = 1 / 365
# The largest squared surprise that counts.
_LARGEST_AT_FIRST, _LARGEST_SETTLED = 16.0, 6.0
_LEAST_RATIO, _MOST_RATIO = 0.01, 1e4
_CLASSES = len(_FIRST_RATIOS)


class GapRatios(Stored):
    ratios: tuple[PositiveFloat, ...] = Field(_FIRST_RATIOS, min_length=_CLASSES, max_length=_CLASSES)
    counts: tuple[PositiveFloat, ...] = Field(
        (_FIRST_COUNT,) * _CLASSES, min_length=_CLASSES, max_length=_CLASSES
    )

    @classmethod
    def first(cls, on_clock: bool) -> Self:
        """The market's clock has allowed for the weekend already."""
        return cls(ratios=(1.0,) * _CLASSES) if on_clock else cls()

    def ratio(self, years: float) -> float:
        """Realised variance over implied."""
        return self.ratios[_class_of(years)]

    def is_settled(self, years: float) -> bool:
        return self.counts[_class_of(years)] >= _SETTLED_COUNT

    @property
    def any_settled(self) -> bool:
        return max(self.counts) >= _SETTLED_COUNT

    def learn(self, years: float, surprise: float, in_burst: bool) -> Self:
        """`surprise` is the latest move over the deviation that the present ratio gave it."""
        index, ratios, counts = _class_of(years), list(self.ratios), list(self.counts)
        if in_burst and self.is_settled(years):
            rate = min(1 / counts[index], burst_rate(years))
        else:
            counts[index] = 1 + counts[index] * (1 - min(years / _MEMORY_YEARS, 1 / _MEMORY_COUNT))
            rate = 1 / counts[index]
        largest = _LARGEST_SETTLED if self.is_settled(years) else _LARGEST_AT_FIRST
        ratio = ratios[index] * (1 + (min(surprise**2, largest) - 1) * rate)
        ratios[index] = min(max(ratio, _LEAST_RATIO), _MOST_RATIO)
        return self.changed(ratios=tuple(ratios), counts=tuple(counts))


def burst_rate(years: float) -> float:
    """The share of a lasting change that one gap of this length takes for the new normal."""
    return min(years / _BURST_YEARS, 1 / _MEMORY_COUNT)


def _class_of(years: float) -> int:
    return bisect(_EDGES_SECONDS, years * SECONDS_PER_YEAR)
