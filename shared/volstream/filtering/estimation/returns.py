"""A series of log returns, from prices or from a file of them."""

import math
from dataclasses import dataclass
from datetime import UTC, date, timedelta
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.errors import InputError
from volstream.market.contracts import positive
from volstream.market.files.columns import read_columns
from volstream.market.files.options import ReadOptions

FEWEST_RETURNS, MOST_RETURNS = 100, 200_000
_HEADERS = {
    "date": ("date", "datetime", "timestamp", "time", "day", "trade date", "observation date"),
    "close": ("adj close", "adjusted close", "close", "close/last", "close price", "last", "price", "value"),
}
_USUAL_PER_YEAR = (365.0, 252.0, 52.0, 12.0, 1.0)
_NEAR_USUAL = 0.08
# As a share of the typical return. With less, a likelihood has a spike wherever the drift meets a return.
_LEAST_NOISE = 0.01


@dataclass(frozen=True, slots=True, eq=False)
class Returns:
    """Each is taken to last the same time."""

    values: FloatArray
    per_year: float
    noise: float  # the deviation that rounding both prices to a tick gives a return
    first: date | None = None
    last: date | None = None
    notes: tuple[str, ...] = ()

    @property
    def years(self) -> float:
        """Of one return."""
        return 1 / self.per_year

    @classmethod
    def of_prices(cls, prices: ArrayLike, per_year: float = 252.0, source: str = "the series") -> Self:
        prices = positive(prices, "price").ravel()
        count = max(len(prices) - 1, 0)
        if count < FEWEST_RETURNS:
            raise InputError(
                f"{source} gives {count} returns, and an estimate needs at least {FEWEST_RETURNS}"
            )
        if count > MOST_RETURNS:
            raise InputError(f"{source} gives {count:,} returns, over the limit of {MOST_RETURNS:,}")
        if not 1 <= per_year <= 1e9:
            raise InputError(f"returns per year must be from 1 to 1e9, not {per_year:g}")
        values, changes = np.diff(np.log(prices)), np.abs(np.diff(prices))
        if values.std() < 1e-9:
            raise InputError(f"{source} has no volatility to estimate: every return is the same")
        tick = changes[changes > 0].min() / np.median(prices) / math.sqrt(6)
        noise = max(tick, _LEAST_NOISE * np.median(np.abs(values - np.median(values))), 1e-6 * values.std())
        return cls(values, float(per_year), float(min(noise, 0.5 * values.std())))


def read_returns(
    path: Path | str,
    start: date | None = None,
    end: date | None = None,
    per_year: float | None = None,
    options: ReadOptions | None = None,
) -> Returns:
    """From the prices dated `start` to `end`, both included. Rows may come in any order."""
    if start and end and start > end:
        raise InputError(f"--from {start} is after --to {end}")
    table = read_columns(path, _HEADERS, options=options)
    stamps, prices = table.stamps("date"), table.numbers("close")
    wanted = [
        row for row, stamp in enumerate(stamps) if (start or date.min) <= stamp.day <= (end or date.max)
    ]
    if not wanted:
        days = [stamp.day for stamp in stamps]
        raise InputError(f"{path} has no price between those dates: it runs from {min(days)} to {max(days)}")
    priced = [row for row in wanted if not math.isnan(prices[row])]
    rows: dict[object, int] = {}
    for row in priced:
        if not 0 < prices[row] < math.inf:
            raise table.error(row, f"a price must be above zero, not {prices[row]:g}")
        earlier = rows.setdefault(stamps[row].instant(UTC), row)
        if prices[earlier] != prices[row]:
            problem = f"{stamps[row].day} has another price on line {table.lines[earlier]}"
            raise table.error(row, f"{problem}; give one series, with one price for each time")
    ordered = sorted(rows.values(), key=lambda row: stamps[row].instant(UTC))
    if per_year is None and len(ordered) > 1:
        span = stamps[ordered[-1]].instant(UTC) - stamps[ordered[0]].instant(UTC)
        per_year = _usual((len(ordered) - 1) / (span / timedelta(days=365.25)))
    returns = Returns.of_prices(prices[ordered], 252.0 if per_year is None else per_year, str(path))
    skipped = {"with no price": len(wanted) - len(priced), "that repeat another": len(priced) - len(ordered)}
    notes = tuple(f"rows {why} were left out: {count}" for why, count in skipped.items() if count)
    first, last = stamps[ordered[0]].day, stamps[ordered[-1]].day
    return Returns(returns.values, returns.per_year, returns.noise, first, last, notes)


def _usual(per_year: float) -> float:
    """Daily to yearly series get their customary count, whatever the holidays and leap years."""
    return next((each for each in _USUAL_PER_YEAR if abs(per_year / each - 1) < _NEAR_USUAL), per_year)
