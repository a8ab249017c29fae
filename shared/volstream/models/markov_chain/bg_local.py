"""Local bilateral gamma: the law of the next jump depends on the time and on the price.

    Levy density = cp exp(-y / bp) / y for y > 0, and cn exp(-|y| / bn) / |y| for y < 0

The four parameters are constant on each interval of time. Across log moneyness, their logs are interpolated
between a few nodes. The model is the Markov chain itself, so the grid is among its parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.models.markov_chain.forward import evolve
from volstream.models.markov_chain.gaussian_process import interpolation_weights
from volstream.models.markov_chain.generator import generator
from volstream.models.markov_chain.grid import Grid
from volstream.models.tables import Tables
from volstream.surface.shape import Shape

LAW = ("bp", "cp", "bn", "cn")
LAW_RANGES = ((1e-6, 10.0), (1e-10, 1e10)) * 2
STATES, FEWEST_STATES, MOST_STATES = 240, 60, 2000
MOST_INTERVALS, MOST_NODES, REACH = 24, 100, 8.0
_REMEMBERED_TIMES = 512


@dataclass(frozen=True, eq=False)
class BilateralGammaLocal(Shape):
    breaks: FloatArray  # the years at which one interval ends and the next begins
    nodes: FloatArray  # log moneyness, by [interval, node]
    laws: FloatArray  # by [interval, parameter, node]
    grid: Grid

    def laws_at(self, interval: int, points: FloatArray) -> FloatArray:
        """By [parameter, point in log moneyness]."""
        logs = np.log(self.laws[interval]) @ interpolation_weights(self.nodes[interval], points).T
        return np.clip(np.exp(np.minimum(logs, 100)), *np.array(LAW_RANGES).T[:, :, None])

    def rates(self, interval: int) -> FloatArray:
        return generator(self.grid.states, self.laws_at(interval, np.log(self.grid.states)))[0]

    def masses(self, years: FloatArray) -> list[FloatArray]:
        """The distribution at each of these times. Many cost hardly more than one."""
        known = dict(self._known)
        wanted = np.array(sorted(set(years.tolist()) - known.keys()))
        starts = np.append(0.0, self.breaks)
        if len(wanted):
            wanted = np.union1d(wanted, [each for each in starts[starts < wanted[-1]] if each not in known])
        intervals = np.searchsorted(self.breaks, wanted)
        for interval in np.unique(intervals).tolist():
            own, start = wanted[intervals == interval], starts[interval]
            known.update(
                zip(own.tolist(), evolve(known[start], self.rates(interval), own - start), strict=True)
            )
        self._known.update(
            known if len(known) <= _REMEMBERED_TIMES else {t: known[t] for t in starts if t in known}
        )
        return [known[each] for each in years.tolist()]

    @cached_property
    def _known(self) -> dict[float, FloatArray]:
        return {0.0: self.grid.start}

    def time_value(self, years: float, moneyness: FloatArray) -> FloatArray:
        return self.grid.out_of_the_money(self._masses_at(years), moneyness)

    def time_values(self, years: FloatArray, starts: IntArray, moneyness: FloatArray) -> FloatArray:
        runs = zip(self.masses(years), np.split(moneyness, starts[1:-1]), strict=True)
        return np.concatenate([self.grid.out_of_the_money(masses, own) for masses, own in runs])

    def strike_slopes(self, years: float, moneyness: FloatArray) -> tuple[FloatArray, FloatArray]:
        slope, density = (
            self.grid.out_of_the_money(self._masses_at(years), moneyness, order) for order in (1, 2)
        )
        return slope - (moneyness < 1), np.maximum(density, 0.0)

    def time_slope(self, years: float, moneyness: FloatArray) -> FloatArray:
        flows = self._masses_at(years) @ self.rates(int(np.searchsorted(self.breaks, years)))
        return np.maximum(self.grid.out_of_the_money(flows, moneyness), 0.0)

    def _masses_at(self, years: float) -> FloatArray:
        return self.masses(np.array([years], float))[0]

    def to_parameters(self) -> dict[str, Any]:
        return {
            "breaks": self.breaks.tolist(),
            "nodes": self.nodes.tolist(),
            **{name: self.laws[:, index].tolist() for index, name in enumerate(LAW)},
            "states": self.grid.count,
            "grid_scale": self.grid.scale,
            "lowest": self.grid.lowest,
            "highest": self.grid.highest,
        }

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        tables = Tables("bg-local", parameters)
        tables.allow_only("breaks", "nodes", *LAW, "states", "grid_scale", "lowest", "highest")
        breaks = tables.times("breaks", MOST_INTERVALS - 1, least=0)
        nodes = tables.rows("nodes", len(breaks) + 1, -REACH, REACH)
        laws = [tables.rows(name, len(nodes), *limits) for name, limits in zip(LAW, LAW_RANGES, strict=True)]
        lengths = {len(row) for table in (nodes, *laws) for row in table}
        tables.require(len(lengths) == 1, "nodes, bp, cp, bn and cn in lists of one length")
        tables.require(max(lengths) <= MOST_NODES, f"at most {MOST_NODES} nodes")
        tables.require((np.diff(nodes) > 1e-9).all(), "nodes that rise")
        states = tables.number("states", STATES, FEWEST_STATES, MOST_STATES)
        tables.require(states.is_integer(), "a whole number of states")
        grid = Grid(
            int(states),
            tables.number("grid_scale", 0.01, 1e-4, 1.0),
            tables.number("lowest", -4.0, -REACH, -0.05),
            tables.number("highest", 2.0, 0.05, REACH),
        )
        return cls(breaks, np.array(nodes), np.stack(laws, axis=1), grid)
