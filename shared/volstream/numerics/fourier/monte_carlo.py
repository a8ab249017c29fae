"""Monte Carlo prices from antithetic pairs of paths."""

from typing import NamedTuple, Protocol

import numpy as np

from volstream.arrays import FloatArray
from volstream.numerics.fourier.law import Law, within_bounds

MOST_PAIRS = 10_000_000
_BATCH = 20_000


class SimulatedLaw(Law, Protocol):
    def sample(self, years: float, pairs: int, generator: np.random.Generator) -> FloatArray:
        """Draws of Z_t in two rows, of which the second is antithetic to the first."""


class Estimate(NamedTuple):
    value: FloatArray
    standard_error: FloatArray


def simulated_time_values(
    law: SimulatedLaw, years: float, moneyness: FloatArray, pairs: int, seed: int
) -> Estimate:
    """A pair's average counts as one draw, since its two halves are not independent."""
    generator = np.random.default_rng(seed)
    drift = -law.cumulant(np.ones(1, np.complex128), years).real
    sums, squares = np.zeros(len(moneyness)), np.zeros(len(moneyness))
    for done in range(0, pairs, _BATCH):
        ends = np.exp(law.sample(years, min(_BATCH, pairs - done), generator) + drift)
        for index, strike in enumerate(moneyness):
            payoffs = np.maximum(ends - strike if strike >= 1 else strike - ends, 0).mean(axis=0)
            sums[index] += payoffs.sum()
            squares[index] += payoffs @ payoffs
    means = sums / pairs
    errors = np.sqrt(np.maximum(squares / pairs - means**2, 0) / (pairs - 1))
    return Estimate(within_bounds(means, moneyness), errors)
