"""Exact option prices under densities that are linear between nodes."""

import numpy as np

from volstream.arrays import FloatArray


class PiecewiseLinearLaw:
    """`densities` has one row for each measure, which need be neither positive nor of mass one."""

    def __init__(self, nodes: FloatArray, densities: FloatArray) -> None:
        self._puts, self._calls = _Puts(nodes, densities), _Puts(-nodes[::-1], densities[:, ::-1])
        self.mass = self._puts.below[:, -1]
        middle = nodes[[len(nodes) // 2]]
        self.moment = middle * self.mass + (self._calls.at(-middle) - self._puts.at(middle))[0, :, 0]

    def options(self, strikes: FloatArray, is_put: np.ndarray) -> FloatArray:
        """The price, and its first and second derivatives in the strike, by measure and strike."""
        calls = self._calls.at(-strikes)
        calls[1] *= -1
        return np.where(is_put, self._puts.at(strikes), calls)


class _Puts:
    """Sums run from the far end inwards, so that a wing keeps its digits."""

    def __init__(self, nodes: FloatArray, densities: FloatArray) -> None:
        self.nodes, self.densities, self.widths = nodes, densities, np.diff(nodes)
        left, right = densities[:, :-1], densities[:, 1:]
        self.below, self.prices = np.zeros(densities.shape), np.zeros(densities.shape)
        self.below[:, 1:] = np.cumsum(0.5 * self.widths * (left + right), axis=1)
        gains = self.widths * (self.below[:, :-1] + self.widths / 6 * (2 * left + right))
        self.prices[:, 1:] = np.cumsum(gains, axis=1)

    def at(self, strikes: FloatArray) -> FloatArray:
        inside = np.clip(strikes, self.nodes[0], self.nodes[-1])
        cell = np.searchsorted(self.nodes[1:-1], inside)
        offset, left, below = inside - self.nodes[cell], self.densities[:, cell], self.below[:, cell]
        density = left + (self.densities[:, cell + 1] - left) * (offset / self.widths[cell])
        slope = below + 0.5 * offset * (left + density)
        price = self.prices[:, cell] + offset * (below + offset / 6 * (2 * left + density))
        return np.array([price + slope * (strikes - inside), slope, density * (strikes == inside)])
