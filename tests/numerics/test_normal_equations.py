import numpy as np

from volstream.numerics import normal_equations
from volstream.numerics.lanes import WIDTH


def test_lane_algebra_agrees_with_numpy():
    generator, rows = np.random.default_rng(0), 151
    jacobian, values = generator.standard_normal((rows, WIDTH)), generator.standard_normal(rows)
    weights = generator.random(rows) * (generator.random(rows) < 0.7)
    expected = jacobian.T @ (weights[:, None] * jacobian)

    matrix, vector, result = np.zeros((WIDTH, WIDTH)), np.empty(WIDTH), np.empty(rows)
    normal_equations.add_products(matrix, jacobian, weights, rows, np.empty(rows, np.int64))
    np.testing.assert_allclose(matrix, expected, atol=1e-11)

    normal_equations.weighted_sum(jacobian, values, rows, vector)
    normal_equations.solve_in_place(matrix, vector)
    normal_equations.multiply(jacobian, rows, vector, result)
    np.testing.assert_allclose(result, jacobian @ np.linalg.solve(expected, jacobian.T @ values), atol=1e-11)

    normal_equations.quadratic_forms(expected.copy(), jacobian, rows, result)
    np.testing.assert_allclose(result, np.diag(jacobian @ np.linalg.solve(expected, jacobian.T)))
