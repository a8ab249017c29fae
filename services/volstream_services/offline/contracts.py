"""A file of contracts to price."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, tzinfo
from pathlib import Path

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.book import MAX_NUMBER, MAX_YEARS, MIN_STRIKE
from volstream.market.clock import rfc3339, years_between
from volstream.market.conventions.catalogue import find_zone, load_conventions
from volstream.market.files.columns import Columns, read_columns
from volstream.market.files.listings import canonical_name
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp
from volstream.market.files.synonyms import SYNONYMS
from volstream.market.files.wording import listed, quoted
from volstream.surface.surface import Surface


@dataclass(frozen=True, slots=True, eq=False)
class Contracts:
    lines: IntArray
    strikes: FloatArray
    calls: BoolArray
    rows_by_expiry: dict[datetime, list[int]]  # only the rows that can be priced
    problems: dict[int, str]  # by line
    notes: list[str]


def read_contracts(path: Path, surface: Surface, options: ReadOptions) -> Contracts:
    wanted = {name: SYNONYMS[name] for name in ("expiry", "strike", "right")}
    table = read_columns(path, wanted, {"underlying": ("underlying symbol", "ticker")}, options, lenient=True)
    stamps, strikes, calls = table.stamps("expiry"), table.numbers("strike"), table.rights("right")
    calendar, problems = _Calendar(surface, options), dict(table.problems)
    expiries = {stamp: calendar.instant(stamp) for stamp in dict.fromkeys(stamps) if stamp}
    faults = {stamp: _expiry_fault(expiry, surface) for stamp, expiry in expiries.items()}
    rows_by_expiry: dict[datetime, list[int]] = {}
    for row, (line, strike, text) in enumerate(
        zip(table.lines.tolist(), strikes, table.text("strike"), strict=True)
    ):
        if line in problems or (stamp := stamps[row]) is None:
            continue
        if fault := faults[stamp]:
            problems[line] = fault
        elif math.isnan(strike):
            problems[line] = f"strike {quoted(text)} is not a number"
        elif not MIN_STRIKE < strike < MAX_NUMBER:
            problems[line] = f"strike {quoted(text)} is not between {MIN_STRIKE:g} and {MAX_NUMBER:g}"
        else:
            rows_by_expiry.setdefault(expiries[stamp], []).append(row)
    notes = [*table.notes, *calendar.notes, *_other_underlyings(table, surface, options)]
    return Contracts(table.lines, strikes, calls, rows_by_expiry, problems, notes)


def _other_underlyings(table: Columns, surface: Surface, options: ReadOptions) -> Iterator[str]:
    """Only a warning: a desk may have names of its own."""
    conventions = load_conventions(options.conventions)
    stated = set(table.text("underlying")) - {""} if table.has("underlying") else set()
    own = canonical_name(surface.underlying, conventions)
    if others := sorted(name for name in stated if canonical_name(name, conventions) != own):
        yield f"warning: the contracts on {listed(others)} are priced from a surface of {surface.underlying}"


def _expiry_fault(expiry: datetime, surface: Surface) -> str | None:
    if expiry <= surface.time:
        return f"expiry {rfc3339(expiry)} is not after the surface's time, {rfc3339(surface.time)}"
    if years_between(surface.time, expiry) > MAX_YEARS:
        return f"expiry {rfc3339(expiry)} is more than {MAX_YEARS} years away"
    return None


class _Calendar:
    """Completes an expiry that states no zone, or no time of day."""

    def __init__(self, surface: Surface, options: ReadOptions) -> None:
        self._convention = load_conventions(options.conventions).find(surface.underlying)
        self._home: tzinfo = self._convention.zone if self._convention else UTC
        self._zone = find_zone(options.zone) if options.zone else self._home
        self._listed = [expiry.astimezone(self._home) for expiry in surface.expiries]
        self.notes: dict[str, None] = {}

    def instant(self, stamp: Stamp) -> datetime:
        # Midnight with no zone is how frames and spreadsheets write a date.
        if stamp.clock is None or (stamp.clock == time() and stamp.zone is None):
            return self._settlement(stamp.day).astimezone(UTC)
        if stamp.zone is None:
            self.notes[f"expiries that state no zone are read as {self._zone} (--zone changes that)"] = None
        return stamp.instant(self._zone).astimezone(UTC)

    def _settlement(self, day: date) -> datetime:
        that_day = [expiry for expiry in self._listed if expiry.date() == day]
        if len(that_day) > 1:
            others = " or ".join(map(rfc3339, that_day[1:]))
            note = f"{day} is read as {rfc3339(that_day[0])}; write {others} for the later settlement"
            self.notes[note] = None
        if that_day:
            return that_day[0]
        nearest = min(self._listed, key=lambda expiry: abs(expiry.date() - day))
        if self._convention and (settlement := self._convention.settlement(day)).date() == day:
            return settlement
        return datetime.combine(
            day, self._convention.settles if self._convention else nearest.time(), self._home
        )
