"""Bilateral gamma with its own four parameters in each interval of time (Madan and Schoutens).

Increments are independent, so the cumulant is a sum over the intervals. The paper prices it on a Markov chain
because its FFT fails in the wings; the contour pricer does not, and gives the model's exact prices.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from volstream.arrays import BoolArray, ComplexArray, FloatArray
from volstream.errors import InputError
from volstream.models.levy.bilateral_gamma import BilateralGamma
from volstream.models.levy.fourier_model import FourierModel
from volstream.models.levy.parameters import checked
from volstream.numerics.fourier.law import Years

MOST_INTERVALS = 200


@dataclass(frozen=True, slots=True)
class BilateralGammaForward(FourierModel):
    """`breaks` are the maturities, in years, at which one interval gives way to the next."""

    breaks: Sequence[float]
    bp: Sequence[float]
    cp: Sequence[float]
    bn: Sequence[float]
    cn: Sequence[float]
    pieces: tuple[BilateralGamma, ...] = field(init=False, repr=False, compare=False)

    NAME = "bg-forward"
    RANGES: ClassVar = {"breaks": (1e-9, 1e3), **BilateralGamma.RANGES}

    def __post_init__(self) -> None:
        for name, allowed in self.RANGES.items():
            values = getattr(self, name)
            values = values.tolist() if isinstance(values, np.ndarray) else values
            if not isinstance(values, list | tuple) or len(values) > MOST_INTERVALS:
                raise InputError(f"bg-forward: {name} must be a list of at most {MOST_INTERVALS} numbers")
            object.__setattr__(self, name, tuple(checked(self.NAME, name, each, allowed) for each in values))
        if any(later <= earlier for earlier, later in pairwise(self.breaks)):
            raise InputError("bg-forward: breaks must rise")
        if {len(self.bp), len(self.cp), len(self.bn), len(self.cn)} != {len(self.breaks) + 1}:
            raise InputError(
                f"bg-forward: bp, cp, bn and cn each need {len(self.breaks) + 1} values, one more than breaks"
            )
        object.__setattr__(self, "pieces", tuple(map(BilateralGamma, self.bp, self.cp, self.bn, self.cn)))

    def to_parameters(self) -> dict[str, Any]:
        return {name: list(getattr(self, name)) for name in self.RANGES}

    def piece_at(self, years: float) -> BilateralGamma:
        """At a break, the piece that ends there."""
        return self.pieces[bisect_left(self.breaks, years)]

    def _spans(self) -> Iterator[tuple[BilateralGamma, tuple[float, float]]]:
        return zip(self.pieces, pairwise([0.0, *self.breaks, math.inf]), strict=True)

    def _shares(
        self, z: ComplexArray, years: Years
    ) -> Iterator[tuple[BilateralGamma, BoolArray, FloatArray]]:
        """Each piece, which z it has a part in, and for how long."""
        maturities = np.broadcast_to(years, z.shape)
        for piece, (start, end) in self._spans():
            reached = maturities > start
            yield piece, reached, np.minimum(maturities[reached], end) - start

    def cumulant(self, z: ComplexArray, years: Years) -> ComplexArray:
        total = np.zeros(z.shape, np.complex128)
        for piece, reached, lengths in self._shares(z, years):
            if len(lengths):
                total[reached] += piece.cumulant(z[reached], lengths)
        return total

    def cumulant_gradient(self, z: ComplexArray, years: Years) -> ComplexArray:
        """In bp, cp, bn and cn of the first interval, then of the second, and so on. The breaks are fixed."""
        slopes = np.zeros((len(self.pieces), 4, len(z)), np.complex128)
        for own, (piece, reached, lengths) in zip(slopes, self._shares(z, years), strict=True):
            own[:, reached] = piece.cumulant_gradient(z[reached], lengths)
        return slopes.reshape(-1, len(z))

    def moment_range(self, years: Years) -> tuple[Years, Years]:
        last = np.searchsorted(self.breaks, years)
        return -1 / np.maximum.accumulate(self.bn)[last], 1 / np.maximum.accumulate(self.bp)[last]

    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        total = np.zeros((2, pairs))
        for piece, (start, end) in self._spans():
            if years > start:
                total += piece.sample(min(years, end) - start, pairs, generator)
        return total
