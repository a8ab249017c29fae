"""The rows of a table that were left out: how many, why, and the first of each kind."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, IntArray
from volstream.market.files.wording import fault
from volstream.market.reasons import Reason

MOST_UNDERLYINGS = 10_000

Value = TypeVar("Value")


class UnusableError(Exception):
    """Some rows cannot be read. If no others can, its text is the message."""

    def __init__(self, problem: str, reason: Reason = Reason.UNREADABLE_ROW) -> None:
        super().__init__(problem)
        self.reason = reason


@dataclass(slots=True)
class Drops:
    counts: Counter[Reason] = field(default_factory=Counter)
    first: dict[Reason, tuple[int, str]] = field(default_factory=dict)  # its line and its fault
    by_underlying: dict[str | None, "Drops"] = field(default_factory=dict)  # None where it is unknown

    def add(self, reason: Reason, count: int, line: int, problem: str, underlying: str | None = None) -> None:
        if underlying not in self.by_underlying and len(self.by_underlying) > MOST_UNDERLYINGS:
            underlying = None
        self._count(reason, count, line, problem)
        self.by_underlying.setdefault(underlying, Drops())._count(reason, count, line, problem)

    def _count(self, reason: Reason, count: int, line: int, problem: str) -> None:
        self.counts[reason] += count
        if reason not in self.first or line < self.first[reason][0]:
            self.first[reason] = (line, problem)


class Sieve:
    """The rows of a batch that are still in. A row is counted once, for its first fault."""

    def __init__(self, lines: IntArray, drops: Drops) -> None:
        self.kept = np.ones(len(lines), np.bool_)
        self.lines, self._drops = lines, drops
        # Once the names are read: a code for each row, and the underlying, if known, of the rows with a code.
        self.name_codes = np.zeros(len(lines), np.int64)
        self.underlying_of: Callable[[int], str | None] = lambda _: None

    def lenient(self) -> "Sieve":
        """A copy that counts nothing, for the columns that a row can do without."""
        copy = Sieve(self.lines, Drops())
        copy.kept &= self.kept
        return copy

    def drop(self, bad: BoolArray, reason: Reason, problem: str | Callable[[int], str]) -> None:
        rows = np.flatnonzero(bad & self.kept)
        if not len(rows):
            return
        codes, firsts, counts = np.unique(self.name_codes[rows], return_index=True, return_counts=True)
        for code, row, count in zip(codes.tolist(), rows[firsts].tolist(), counts.tolist(), strict=True):
            text = problem if isinstance(problem, str) else problem(row)
            self._drops.add(reason, count, int(self.lines[row]), text, self.underlying_of(code))
        self.kept[rows] = False

    def drop_cells(
        self,
        bad: BoolArray,
        name: str,
        cells: pl.Series,
        problem: str,
        reason: Reason = Reason.UNREADABLE_ROW,
    ) -> None:
        self.drop(bad, reason, lambda row: fault(name, cells[row], problem))

    def resolve(
        self, keys: Sequence[np.ndarray], function: Callable[..., Value]
    ) -> tuple[list[Value | None], IntArray]:
        """Calls the function once for each combination of keys, and drops the rows of those that it refuses.

        Returns the values, and for each row the number of its own.
        """
        combined = np.zeros(len(self.kept), np.int64)
        for key in keys:
            combined = combined * (int(key.max()) + 1) + key
        _, firsts, codes = np.unique(
            np.where(self.kept, combined, -1), return_index=True, return_inverse=True
        )
        values: list[Value | None] = []
        refusals: dict[int, tuple[Reason, str]] = {}
        for is_kept, *arguments in zip(*(key[firsts].tolist() for key in (self.kept, *keys)), strict=True):
            try:
                values.append(function(*arguments) if is_kept else None)
            except UnusableError as error:
                refusals[len(values)] = (error.reason, str(error))
                values.append(None)
        for reason in sorted({reason for reason, _ in refusals.values()}):
            refused = [code for code, refusal in refusals.items() if refusal[0] is reason]
            self.drop(np.isin(codes, refused), reason, lambda row: refusals[codes[row]][1])
        return values, codes
