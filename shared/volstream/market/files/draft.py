"""One side of a batch of rows, on its way from cells to quotes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from volstream.arrays import BoolArray, IntArray
from volstream.market.conventions import Convention
from volstream.market.files.cells import Distinct
from volstream.market.files.drops import Sieve
from volstream.market.files.listings import Listing
from volstream.market.files.spool import Rows


@dataclass(slots=True)
class Draft:
    cells: dict[str, pl.Series]  # by field
    symbol: dict[str, pl.Series]  # the parts of the contracts' symbols, where there are any
    rows: Rows
    sieve: Sieve
    listings: list[Listing | None] = field(default_factory=list)
    listing_of: IntArray = field(default_factory=lambda: np.empty(0, np.int64))  # each row's place in those

    def kept_rows(self) -> Rows:
        return self.rows.compress(self.sieve.kept)

    def column(self, name: str) -> Distinct:
        """Empty where the table has no such column."""
        return Distinct.of(self.cells[name]) if name in self.cells else Distinct.blank(len(self.rows))

    def spelt(self, part: str) -> Distinct:
        return Distinct.of(self.symbol[part]) if part in self.symbol else Distinct.blank(len(self.rows))

    def where(self, holds: Callable[[Convention], bool]) -> BoolArray:
        """The rows whose root has conventions of which this holds."""
        found = [bool(each and each.convention and holds(each.convention)) for each in self.listings]
        return np.array(found)[self.listing_of]
