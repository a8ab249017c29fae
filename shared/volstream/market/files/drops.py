"""The rows of a table that were left out: how many, why, and the first of each kind."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from volstream.arrays import BoolArray, IntArray
from volstream.market.reasons import Reason


@dataclass(slots=True)
class Drops:
    counts: Counter[Reason] = field(default_factory=Counter)
    first: dict[Reason, tuple[int, str]] = field(default_factory=dict)  # its line and its fault

    def add(self, reason: Reason, count: int, line: int, problem: str) -> None:
        self.counts[reason] += count
        self.first[reason] = min(
            self.first.get(reason, (line, problem)), (line, problem), key=lambda at: at[0]
        )


class Sieve:
    """The rows of a batch that are still in. A row is counted once, for its first fault."""

    def __init__(self, lines: IntArray, drops: Drops) -> None:
        self.kept = np.ones(len(lines), np.bool_)
        self._lines, self._drops = lines, drops

    def drop(self, bad: BoolArray, reason: Reason, problem: Callable[[int], str]) -> None:
        rows = np.flatnonzero(bad & self.kept)
        if len(rows):
            self._drops.add(reason, len(rows), int(self._lines[rows[0]]), problem(int(rows[0])))
            self.kept[rows] = False
