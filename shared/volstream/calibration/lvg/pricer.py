"""Prices of one expiry's rows, and their derivatives, for trial coefficients."""

from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.lvg.jacobian import fill_dense_basis, fill_jacobian, node_derivatives
from volstream.calibration.lvg.rows import Rows, residuals, rough_residuals, row_prices
from volstream.compiled import inner_kernel, kernel
from volstream.models.lvg.grid import NODES
from volstream.models.lvg.step import Step, advance, copy, empty_step
from volstream.models.lvg.variance import Basis, empty_basis, fill_stiffness, place_basis
from volstream.numerics.lanes import lane_table


class Pricer(NamedTuple):
    """It stands at the coefficients that it last priced."""

    basis: Basis
    step: Step
    dense_basis: FloatArray
    gains: FloatArray
    total_gains: FloatArray
    earlier: FloatArray  # masses and time values of the expiry before
    time_values: FloatArray
    prices: FloatArray
    scores: FloatArray
    scales: FloatArray


@kernel
def empty_pricer(size: int) -> Pricer:
    dense, gains, total = lane_table(NODES), lane_table(NODES), lane_table(NODES)
    earlier, nodes, by_row = np.empty((2, NODES)), np.empty(NODES), np.empty((3, size))
    return Pricer(
        empty_basis(), empty_step(), dense, gains, total, earlier, nodes, by_row[0], by_row[1], by_row[2]
    )


@inner_kernel
def begin(pricer: Pricer, knots: FloatArray, masses: FloatArray, time_values: FloatArray) -> None:
    place_basis(knots, pricer.basis)
    fill_dense_basis(pricer.basis, pricer.dense_basis)
    copy(masses, pricer.earlier[0])
    copy(time_values, pricer.earlier[1])


@inner_kernel
def reprice(pricer: Pricer, rows: Rows, count: int, substeps: int, coefficients: FloatArray) -> None:
    fill_stiffness(pricer.basis, coefficients, float(substeps), pricer.step.stiffness)
    advance(pricer.step, substeps, pricer.earlier[0], pricer.earlier[1], pricer.time_values)
    row_prices(rows, count, pricer.time_values, pricer.prices)


@inner_kernel
def rescore(pricer: Pricer, rows: Rows, count: int, rough: bool | np.bool_) -> None:
    if rough:
        row_prices(rows, count, pricer.earlier[1], pricer.scores)
        rough_residuals(rows, count, pricer.prices, pricer.scores, pricer.scales)
    else:
        residuals(rows, count, pricer.prices, pricer.scores, pricer.scales)


@inner_kernel
def linearise(pricer: Pricer, rows: Rows, count: int, substeps: int, jacobian: FloatArray) -> None:
    """d(score) / d(coefficient)."""
    node_derivatives(pricer.step, substeps, pricer.dense_basis, pricer.gains, pricer.total_gains)
    fill_jacobian(rows, count, pricer.scales, pricer.gains if substeps == 1 else pricer.total_gains, jacobian)
