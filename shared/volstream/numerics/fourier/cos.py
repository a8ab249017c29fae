"""The Fourier-cosine expansion of Fang and Oosterlee. Puts are expanded, as their payoff is bounded."""

import numpy as np

from volstream.arrays import FloatArray
from volstream.numerics.fourier.law import Law, Moments, frequency_cutoff, moment, within_bounds

MOST_TERMS = 2**16
_TOLERANCE = 1e-9
_BLOCK = 2**20


def cos_time_values(law: Law, years: float, moneyness: FloatArray, terms: int | None = None) -> FloatArray:
    """The range comes from the model's tails, which at short maturities reach far past what cumulants say."""
    low, high = Moments(law, np.array([years])).support(_TOLERANCE)
    spacing = np.pi / (high - low)
    terms = terms or int(min(frequency_cutoff(law, years, 0.0, _TOLERANCE) / spacing + 16, MOST_TERMS))
    u = spacing * np.arange(1, terms)
    series = 2 * (moment(law, 1j * u, years) * np.exp(-1j * u * low)).real / (1 + u * u)
    log_strikes = np.log(moneyness)
    inside = np.flatnonzero((low < log_strikes) & (log_strikes < high))
    values = np.zeros(len(moneyness))
    for block in np.array_split(inside, 1 + len(inside) * terms // _BLOCK):
        x, offsets = moneyness[block], log_strikes[block] - low
        phases = np.outer(offsets, u)
        waves = np.sin(phases) @ (series / u) - np.cos(phases) @ series
        puts = (x * (offsets - 1 + waves) + np.exp(low) * (1 + series.sum())) / (high - low)
        values[block] = puts - np.maximum(x - 1, 0)
    return within_bounds(values, moneyness)
