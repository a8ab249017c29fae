"""The solutions of u - s(x)^2 u'' / (2 p) = f on one cell, where s is the local vol of the price.

Liouville's substitution, u = sqrt(s) phi and d(xi) = dx / s, turns the equation into

    phi'' - (2 p + Q) phi = -2 p f / sqrt(s),        Q = s'^2 / 4 - s s'' / 2

Q is constant where s is a quadratic, and the fundamental solutions are then exp(+-sqrt(2 p + Q) xi). That is
exact for a constant variance and for a vol linear in strike. For the other forms, the quadratic through a
cell's Gauss points stands in for s, with an error of sixth order in the cell's width. So one formula takes
the place of the Kummer, Bessel and hypergeometric functions, for any slope and for complex p.
"""

import cmath
from typing import NamedTuple

import numpy as np

from volstream.arrays import ComplexArray, FloatArray
from volstream.compiled import kernel
from volstream.models.local_vol.mesh import NODES, nodes_of
from volstream.models.local_vol.variance import VarianceCurve

_GAUSS = np.sqrt(0.6)
_SERIES_TERMS = 20


class Cells(NamedTuple):
    """By cell, and then by node. `places` is xi, scaled to run from -1 to 1 across the cell."""

    half_length: FloatArray  # in xi
    potential: FloatArray  # Q
    places: FloatArray
    root_vol: FloatArray  # sqrt(s)
    vol_slopes: FloatArray  # ds/dx at the two ends
    to_powers: FloatArray  # from values at the nodes to the coefficients of a polynomial in `places`


def cells_of(edges: FloatArray, curve: VarianceCurve) -> Cells:
    start, lower = edges[:-1, None], np.exp(edges[:-1, None])
    passed = lower * np.expm1(nodes_of(edges) - start)
    half = 0.5 * passed[:, -1:]
    gauss = start + np.log1p(half * np.array([1 - _GAUSS, 1, 1 + _GAUSS]) / lower)
    below, level, above = np.hsplit(np.sqrt(curve.price_variance(gauss)), 3)
    slope = (above - below) / (2 * _GAUSS * half)
    bend = (above - 2 * level + below) / (2 * (_GAUSS * half) ** 2)
    offsets, potential = passed - half, slope**2 / 4 - level * bend
    chords = offsets / (level + 0.5 * slope * offsets)
    angles = np.maximum(np.sqrt(np.abs(potential)) * np.abs(chords), 1e-100)
    is_positive = potential > 0
    xi = chords * np.where(is_positive, np.arctanh(angles * is_positive), np.arctan(angles)) / angles
    half_length = 0.5 * (xi[:, -1] - xi[:, 0])
    places = (xi - xi[:, :1]) / half_length[:, None] - 1
    root_vol = np.sqrt(level + offsets * (slope + bend * offsets))
    to_powers = np.linalg.inv(np.vander(places.ravel(), NODES, increasing=True).reshape(-1, NODES, NODES))
    vol_slopes = slope + 2 * bend * offsets[:, [0, -1]]
    return Cells(half_length, potential[:, 0], places, root_vol, vol_slopes, to_powers)


@kernel
def fundamental_solutions(squares: ComplexArray, places: FloatArray) -> tuple[ComplexArray, ComplexArray]:
    """Of phi'' = z^2 phi, for z^2 by [pole, cell]: the one that falls from 1 to 0, and its mirror image.

    Gives their values by [pole, cell, solution, node], and the rising one's slope at the two ends.
    """
    poles, cells = squares.shape
    values = np.zeros((poles, cells, 2, NODES), np.complex128)
    slopes = np.empty((poles, cells, 2), np.complex128)
    for pole in range(poles):
        for cell in range(cells):
            z = cmath.sqrt(squares[pole, cell])
            is_stiff = z.real > 1  # a sinh may then overflow, while the exponentials no longer cancel
            across = cmath.exp(-2 * z)
            factor = 1 / (1 - across * across) if is_stiff else 1 / cmath.sinh(2 * z)
            slopes[pole, cell, 0] = z * factor * (2 * across if is_stiff else 1.0)
            slopes[pole, cell, 1] = z * factor * (1 + across * across if is_stiff else cmath.cosh(2 * z))
            values[pole, cell, 0, 0] = values[pole, cell, 1, NODES - 1] = 1.0
            for node in range(1, NODES - 1):
                behind, ahead = z * (1 + places[cell, node]), z * (1 - places[cell, node])
                if is_stiff:
                    left, right = cmath.exp(-behind), cmath.exp(-ahead)
                    falling, rising = left - across * right, right - across * left
                else:
                    falling, rising = cmath.sinh(ahead), cmath.sinh(behind)
                values[pole, cell, 0, node], values[pole, cell, 1, node] = falling * factor, rising * factor
    return values, slopes


@kernel
def particular_solutions(
    squares: ComplexArray, places: FloatArray, to_powers: FloatArray, sources: ComplexArray
) -> tuple[ComplexArray, ComplexArray]:
    """Of phi'' - z^2 phi = -g, for the polynomials g with these values by [pole, cell, source, node].

    Gives their values in the same layout, and their slopes at the two ends.
    """
    poles, cells, count, _ = sources.shape
    values, slopes = np.empty_like(sources), np.zeros((poles, cells, count, 2), np.complex128)
    given, series = np.zeros(_SERIES_TERMS, np.complex128), np.zeros(_SERIES_TERMS, np.complex128)
    for pole in range(poles):
        for cell in range(cells):
            for source in range(count):
                for power in range(NODES):
                    total = 0j
                    for node in range(NODES):
                        total += to_powers[cell, power, node] * sources[pole, cell, source, node]
                    given[power] = total
                terms = _fill_series(squares[pole, cell], given, series)
                for node in range(NODES):
                    total = 0j
                    for power in range(terms - 1, -1, -1):
                        total = total * places[cell, node] + series[power]
                    values[pole, cell, source, node] = total
                for power in range(1, terms):
                    slopes[pole, cell, source, 0] += (power if power % 2 else -power) * series[power]
                    slopes[pole, cell, source, 1] += power * series[power]
    return values, slopes


@kernel
def _fill_series(square: complex, given: ComplexArray, series: ComplexArray) -> int:
    """One solution is itself a polynomial, but it divides by z^2. For a small z, take Taylor's series."""
    if square.real**2 + square.imag**2 > 0.1:
        inverse = 1 / square
        series[NODES] = series[NODES + 1] = 0.0
        for power in range(NODES - 1, -1, -1):
            series[power] = (given[power] + (power + 1) * (power + 2) * series[power + 2]) * inverse
        return NODES
    series[0] = series[1] = 0.0
    for power in range(_SERIES_TERMS - 2):
        series[power + 2] = (square * series[power] - given[power]) * (1 / ((power + 1) * (power + 2)))
    return _SERIES_TERMS
