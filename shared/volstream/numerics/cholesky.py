"""Small positive definite systems inside kernels, where a call to LAPACK would cost more than the work."""

import math

from volstream.arrays import FloatArray
from volstream.compiled import inner_vector_kernel, unsigned


@inner_vector_kernel
def factorise(matrix: FloatArray) -> None:
    """Reads the lower triangle, and leaves L of L L' there, with the inverses of its diagonal."""
    for row in range(unsigned(len(matrix))):
        for column in range(unsigned(row + 1)):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = rest * matrix[column, column]
            else:  # rounding may have taken all that was left of it
                matrix[row, row] = 1 / math.sqrt(max(rest, 1e-15 * matrix[row, row]))


@inner_vector_kernel
def substitute(factor: FloatArray, vector: FloatArray) -> None:
    """Replaces a right-hand side by its solution."""
    for row in range(unsigned(len(vector))):
        rest = vector[row]
        for column in range(row):
            rest -= factor[row, column] * vector[column]
        vector[row] = rest * factor[row, row]
    for back in range(len(vector)):
        last = unsigned(len(vector) - 1 - back)
        vector[last] = value = vector[last] * factor[last, last]
        for column in range(last):
            vector[column] -= factor[last, column] * value


@inner_vector_kernel
def invert(factor: FloatArray, inverse: FloatArray) -> None:
    for row in range(len(factor)):
        for column in range(len(factor)):
            inverse[row, column] = row == column
        substitute(factor, inverse[row])


@inner_vector_kernel
def log_determinant(factor: FloatArray) -> float:
    total = 0.0
    for row in range(len(factor)):
        total -= 2 * math.log(factor[row, row])
    return total
