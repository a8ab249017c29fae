"""Hermite functions, psi_n(z) = H_n(z) exp(-z^2 / 2) / sqrt(2^n n! sqrt(pi)), and operators on them."""

from functools import lru_cache

import numpy as np

from volstream.arrays import FloatArray

_GRID_STEP = 0.025
_GRID_MARGIN = 4.5  # beyond the last function's turning point, where it has fallen under 1e-13


def hermite_functions(z: FloatArray, terms: int) -> FloatArray:
    """By order and point."""
    values = np.empty((terms, len(z)))
    values[0] = np.pi**-0.25 * np.exp(-0.5 * z * z)
    for order in range(1, terms):
        older = values[order - 2] if order > 1 else 0.0
        values[order] = np.sqrt(2 / order) * z * values[order - 1] - np.sqrt((order - 1) / order) * older
    return values


def normal_coefficients(terms: int) -> FloatArray:
    return (4 * np.pi) ** -0.25 * np.eye(terms)[0]


@lru_cache(maxsize=16)
def operators(drift_terms: int, diffusion_terms: int, terms: int) -> FloatArray:
    """The matrices of z^k d/dz for each k below `drift_terms`, and then those of z^k d2/dz2.

    Each factor of z or d/dz reaches one order further, so they are multiplied in a larger basis and then cut.
    """
    rungs = np.diag(np.sqrt(np.arange(1, terms + max(drift_terms, diffusion_terms) + 2) / 2), 1)
    z, derivative = rungs + rungs.T, rungs - rungs.T
    matrices = [np.linalg.matrix_power(z, power) @ derivative for power in range(drift_terms)]
    matrices += [
        np.linalg.matrix_power(z, power) @ derivative @ derivative for power in range(diffusion_terms)
    ]
    return np.array([matrix[:terms, :terms] for matrix in matrices]).reshape(-1, terms, terms)


@lru_cache(maxsize=16)
def table(terms: int) -> tuple[FloatArray, FloatArray]:
    """A grid of z, and the functions on it, nudged so that straight lines between points integrate true."""
    half = int((np.sqrt(2 * terms + 1) + _GRID_MARGIN) / _GRID_STEP)
    z = _GRID_STEP * np.arange(-half, half + 1, dtype=np.float64)
    bend = z * z - 2 * np.arange(terms)[:, None] - 1  # psi'' / psi
    return z, hermite_functions(z, terms) * (1 - _GRID_STEP**2 / 12 * bend)
