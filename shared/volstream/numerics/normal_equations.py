"""Least-squares algebra for a Jacobian with `lanes.WIDTH` columns, in compiled code."""

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel, unsigned
from volstream.numerics.lanes import WIDTH, add_scaled, dot, lane_table, load, scaled, store, zeros

_BLOCK = 64  # rows that stay in the first cache while their products are summed


@inner_kernel
def add_products(
    matrix: FloatArray, jacobian: FloatArray, weights: FloatArray, rows: int, chosen: IntArray
) -> None:
    """Add each row's outer product, times its weight. `chosen` is room to list the rows that have one."""
    count = 0
    for row in range(rows):
        chosen[count] = row
        count += weights[row] > 0
    for start in range(0, count, _BLOCK):
        for at in range(0, WIDTH, 3):
            first, second, third = load(matrix, at), load(matrix, at + 1), load(matrix, at + 2)
            for index in range(unsigned(start), unsigned(min(start + _BLOCK, count))):
                at_row = unsigned(chosen[index])
                lanes, weight = load(jacobian, at_row), weights[at_row]
                first = add_scaled(first, weight * jacobian[at_row, at], lanes)
                second = add_scaled(second, weight * jacobian[at_row, at + 1], lanes)
                third = add_scaled(third, weight * jacobian[at_row, at + 2], lanes)
            store(matrix, at, first)
            store(matrix, at + 1, second)
            store(matrix, at + 2, third)


@inner_kernel
def weighted_sum(jacobian: FloatArray, weights: FloatArray, count: int, total: FloatArray) -> None:
    even = odd = zeros()
    for row in range(0, count - 1, 2):
        even = add_scaled(even, weights[row], load(jacobian, row))
        odd = add_scaled(odd, weights[row + 1], load(jacobian, row + 1))
    if count % 2:
        even = add_scaled(even, weights[count - 1], load(jacobian, count - 1))
    store(total, 0, add_scaled(even, 1.0, odd))


@inner_kernel
def multiply(jacobian: FloatArray, count: int, vector: FloatArray, result: FloatArray) -> None:
    lanes = load(vector, 0)
    for row in range(count):
        result[row] = dot(load(jacobian, row), lanes)


@inner_kernel
def solve_in_place(matrix: FloatArray, vector: FloatArray) -> None:
    """For a positive definite matrix. Its rows are left as those of U in U' diag(1 / pivot) U."""
    for pivot in range(WIDTH):
        lanes, inverse = load(matrix, pivot), -1 / matrix[pivot, pivot]
        for row in range(pivot + 1, WIDTH):
            factor = matrix[pivot, row] * inverse
            store(matrix, row, add_scaled(load(matrix, row), factor, lanes))
            vector[row] += factor * vector[pivot]
    for row in range(WIDTH - 1, -1, -1):
        vector[row] /= matrix[row, row]
        for above in range(row):
            vector[above] -= matrix[above, row] * vector[row]


@kernel
def quadratic_forms(matrix: FloatArray, jacobian: FloatArray, count: int, forms: FloatArray) -> None:
    """row' inverse(matrix) row, for each row. Overwrites the matrix."""
    solve_in_place(matrix, np.zeros(WIDTH))
    whitening = lane_table(WIDTH)
    for row in range(WIDTH - 1, -1, -1):
        whitening[row, row] = np.sqrt(matrix[row, row])
        lanes = load(whitening, row)
        for later in range(row + 1, WIDTH):
            lanes = add_scaled(lanes, -matrix[row, later], load(whitening, later))
        store(whitening, row, scaled(1 / matrix[row, row], lanes))
    for row in range(count):
        even = odd = zeros()
        for column in range(0, WIDTH, 2):
            even = add_scaled(even, jacobian[row, column], load(whitening, column))
            odd = add_scaled(odd, jacobian[row, column + 1], load(whitening, column + 1))
        lanes = add_scaled(even, 1.0, odd)
        forms[row] = dot(lanes, lanes)
