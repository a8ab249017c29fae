"""The implicit step, solved for the gain in time value.

With m the probability at each node, s its stiffness and D the second difference of the grid,

    (s - D) gain = m,        new m = s * gain,        new time value = time value + gain.

Every term of the solution is positive, so nothing cancels: far wings keep their digits, and calendar order
holds to the last bit. The system is swept from both ends towards the forward at once, which halves the wait
for each division.
"""

from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.models.lvg.grid import CENTRE, COUPLING, EDGE, NODES
from volstream.models.lvg.variance import empty_basis, fill_stiffness, place_basis

MAX_SUBSTEPS = 8


class Step(NamedTuple):
    stiffness: FloatArray
    inverse_pivot: FloatArray
    carry: FloatArray  # the share of a node that its inner neighbour takes over, and gives back
    masses: FloatArray  # after each sub-step


@kernel
def empty_step() -> Step:
    return Step(np.zeros(NODES), np.zeros(NODES), np.zeros(NODES), np.zeros((MAX_SUBSTEPS, NODES)))


@inner_kernel
def _factor(stiffness: FloatArray, inverse_pivot: FloatArray, carry: FloatArray) -> None:
    left, right = COUPLING[EDGE - 1], COUPLING[NODES - 1 - EDGE]
    for low in range(EDGE, CENTRE):
        high = NODES - 1 - low
        left, right = left + stiffness[low], right + stiffness[high]
        inverse_left, inverse_right = 1 / (left + COUPLING[low]), 1 / (right + COUPLING[high - 1])
        inverse_pivot[low], inverse_pivot[high] = inverse_left, inverse_right
        carry[low], carry[high] = COUPLING[low] * inverse_left, COUPLING[high - 1] * inverse_right
        left, right = (left * COUPLING[low]) * inverse_left, (right * COUPLING[high - 1]) * inverse_right
    inverse_pivot[CENTRE] = 1 / (left + right + stiffness[CENTRE])


@inner_kernel
def advance(step: Step, substeps: int, mass: FloatArray, time_value: FloatArray, result: FloatArray) -> None:
    """Take `substeps` steps with `step.stiffness`, leaving the new time values in `result`."""
    stiffness, inverse_pivot, carry, masses = step
    _factor(stiffness, inverse_pivot, carry)
    for node in range(NODES):
        result[node] = time_value[node]
    for substep in range(substeps):
        source, target = masses[substep - 1] if substep else mass, masses[substep]
        left = right = 0.0
        for low in range(EDGE, CENTRE):
            high = NODES - 1 - low
            left, right = left + source[low], right + source[high]
            target[low], target[high] = left * inverse_pivot[low], right * inverse_pivot[high]
            left, right = left * carry[low], right * carry[high]
        left = right = (left + right + source[CENTRE]) * inverse_pivot[CENTRE]
        target[CENTRE] = left
        for low in range(CENTRE - 1, EDGE - 1, -1):
            high = NODES - 1 - low
            left, right = target[low] + carry[low] * left, target[high] + carry[high] * right
            target[low], target[high] = left, right
        for node in range(NODES):
            result[node] += target[node]
            target[node] *= stiffness[node]


@kernel
def payoff_tables(expiries: int) -> tuple[FloatArray, FloatArray]:
    """Room for the time values and masses of the payoff, in row zero, and of each expiry."""
    time_values, masses = np.empty((expiries + 1, NODES)), np.empty((expiries + 1, NODES))
    for node in range(NODES):
        time_values[0, node], masses[0, node] = 0.0, node == CENTRE
    return time_values, masses


@kernel
def solve_expiries(
    knots: FloatArray, coefficients: FloatArray, substeps: IntArray
) -> tuple[FloatArray, FloatArray]:
    time_values, masses = payoff_tables(len(substeps))
    basis, step = empty_basis(), empty_step()
    for expiry in range(len(substeps)):
        place_basis(knots[expiry], basis)
        fill_stiffness(basis, coefficients[expiry], float(substeps[expiry]), step.stiffness)
        advance(step, substeps[expiry], masses[expiry], time_values[expiry], time_values[expiry + 1])
        copy(step.masses[substeps[expiry] - 1], masses[expiry + 1])
    return time_values, masses


@inner_kernel
def copy(source: FloatArray, target: FloatArray) -> None:
    """Slice assignment is slow to compile, and checks for overlap."""
    for index in range(len(source)):
        target[index] = source[index]
