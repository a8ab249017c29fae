"""Exact derivatives of an expiry's prices by its log variances.

Differentiating (s - D) gain = m gives the same system for the derivative of the gain, so the step's own
factors serve. All coefficients are solved for at once, one to a lane.
"""

from volstream.arrays import FloatArray
from volstream.calibration.lvg.rows import Rows
from volstream.compiled import inner_kernel
from volstream.models.lvg.grid import CENTRE, EDGE, NODES
from volstream.models.lvg.step import Step
from volstream.models.lvg.variance import Basis
from volstream.numerics.lanes import add_scaled, load, scaled, store, zeros


@inner_kernel
def fill_dense_basis(basis: Basis, dense: FloatArray) -> None:
    first, weights, _ = basis
    for node in range(NODES):
        store(dense, node, zeros())
        for offset in range(3):
            dense[node, first[node] + offset] = weights[node, offset]


@inner_kernel
def node_derivatives(
    step: Step, substeps: int, dense: FloatArray, gains: FloatArray, total: FloatArray
) -> None:
    """d(time value) / d(coefficient) at each node. It is left in `total`, or for one sub-step in `gains`."""
    stiffness, inverse_pivot, carry, masses = step
    for substep in range(substeps):
        left = right = zeros()
        for low in range(EDGE, CENTRE + 1):
            high = NODES - 1 - low
            left_mass, right_mass = masses[substep, low], masses[substep, high]
            if substep:
                left_mass, right_mass = (
                    left_mass - masses[substep - 1, low],
                    right_mass - masses[substep - 1, high],
                )
                left = add_scaled(left, stiffness[low], load(gains, low))
            left = add_scaled(left, left_mass, load(dense, low))
            if low == CENTRE:
                break
            if substep:
                right = add_scaled(right, stiffness[high], load(gains, high))
            right = add_scaled(right, right_mass, load(dense, high))
            store(gains, low, scaled(inverse_pivot[low], left))
            store(gains, high, scaled(inverse_pivot[high], right))
            left, right = scaled(carry[low], left), scaled(carry[high], right)
        left = right = scaled(inverse_pivot[CENTRE], add_scaled(left, 1.0, right))
        store(gains, CENTRE, left)
        for low in range(CENTRE - 1, EDGE - 1, -1):
            high = NODES - 1 - low
            left = add_scaled(load(gains, low), carry[low], left)
            right = add_scaled(load(gains, high), carry[high], right)
            store(gains, low, left)
            store(gains, high, right)
        if substeps == 1:
            return
        for node in range(EDGE, NODES - EDGE):
            store(total, node, add_scaled(load(total, node) if substep else zeros(), 1.0, load(gains, node)))


@inner_kernel
def fill_jacobian(
    rows: Rows, count: int, scales: FloatArray, derivatives: FloatArray, jacobian: FloatArray
) -> None:
    cells, spline = rows.cell, rows.spline
    for row in range(count):
        cell = cells[row]
        total = scaled(spline[row, 0], load(derivatives, cell - 1))
        for offset in range(1, 4):
            total = add_scaled(total, spline[row, offset], load(derivatives, cell - 1 + offset))
        store(jacobian, row, scaled(scales[row], total))
