"""Simulating any pure-jump Levy process from its Levy density.

The larger jumps are drawn one by one. A normal with the same mean and variance stands in for the endless
small ones (Asmussen and Rosinski).
"""

import numpy as np

from volstream.arrays import FloatArray
from volstream.models.levy.fourier_model import JumpProcess

_JUMPS_PER_PATH = 48
_CELLS = 4000
_SMALLEST_JUMP = 1e-9
_TAIL_LENGTHS = 40.0


def sample_jumps(
    process: JumpProcess, years: float, pairs: int, generator: np.random.Generator
) -> FloatArray:
    """The second path of a pair has the opposite quantile of each jump, and the opposite normal."""
    sizes, counts = _large_jumps(process, years)
    mean, variance, _, _ = process.cumulants(years)
    spread = np.sqrt(max(variance - counts @ sizes**2, 0.0))
    paths = mean - counts @ sizes + np.outer([1, -1], generator.normal(0, spread, pairs))
    cumulative = np.cumsum(counts)
    owners = np.repeat(np.arange(pairs), generator.poisson(cumulative[-1], pairs))
    shares = generator.random(len(owners))
    for path, own in zip(paths, (shares, 1 - shares), strict=True):
        path += np.bincount(owners, sizes[np.searchsorted(cumulative, own * cumulative[-1])], pairs)
    return paths


def _large_jumps(process: JumpProcess, years: float) -> tuple[FloatArray, FloatArray]:
    """Rising sizes on a fine grid, and how many of each a path expects."""
    low, high = process.moment_range(years)
    logs, width = np.linspace(
        np.log(_TAIL_LENGTHS / min(-low, high)), np.log(_SMALLEST_JUMP), _CELLS, retstep=True
    )
    sizes = np.outer([-1, 1], np.exp(logs))
    counts = years * process.levy_density(sizes) * np.abs(sizes * width)
    kept = max(int(np.searchsorted(np.cumsum(counts.sum(axis=0)), _JUMPS_PER_PATH)), 1)
    falls, rises = np.s_[0, :kept], np.s_[1, kept - 1 :: -1]
    return np.append(sizes[falls], sizes[rises]), np.append(counts[falls], counts[rises])
