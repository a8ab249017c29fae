"""Gaussian-process interpolation with frozen hyperparameters, which is linear in the values at the nodes."""

import numpy as np

from volstream.arrays import FloatArray

_LENGTH_SHARE = 0.4  # of the span of the nodes
_NUGGET = 1e-10


def interpolation_weights(nodes: FloatArray, points: FloatArray) -> FloatArray:
    """By [point, node]. The covariance is Matern's 3/2, about the values' mean; the ends are held beyond."""
    per_length = np.sqrt(3) / (_LENGTH_SHARE * (np.ptp(nodes) or 1.0))

    def covariance(others: FloatArray) -> FloatArray:
        distances = np.abs(nodes[:, None] - others) * per_length
        return (1 + distances) * np.exp(-distances)

    among = covariance(nodes) + _NUGGET * np.eye(len(nodes))
    weights = np.linalg.solve(among, covariance(np.clip(points, nodes[0], nodes[-1]))).T
    return weights + (1 - weights.sum(axis=1, keepdims=True)) / len(nodes)
