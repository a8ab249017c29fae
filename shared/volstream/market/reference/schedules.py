"""Tables of dividends and of events, and how a later table revises an earlier."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from datetime import date, time, timezone
from functools import cache
from itertools import pairwise
from statistics import median
from typing import Generic, Literal, NamedTuple, TypeVar

from volstream.market.conventions import Conventions
from volstream.market.files.stamps import Stamp, parse_stamp
from volstream.market.files.synonyms import key_of
from volstream.market.files.wording import fault, printable
from volstream.market.reference.rows import BadRow, Rows, is_absent
from volstream.market.reference.values import (
    LONGEST_TEXT,
    MOST_SCHEDULED,
    WHOLE_MARKET,
    ExDate,
    ScheduledEvent,
    name_key,
)

_LARGEST_REVISION_DAYS = 20
_NAME = r"[^\x00-\x1f\x7f-\x9f@]{1,64}"
_UNDECLARED = ("tbd", "tba", "?", "unknown")
_BEFORE = "beforeopen beforemarket beforemarketopen beforetheopen bmo premarket preopen timepremarket"
_AFTER = "afterclose aftermarket aftermarketclose aftertheclose amc postmarket afterhours timeafterhours"

Entry = TypeVar("Entry", ExDate, ScheduledEvent)


class Stated(NamedTuple, Generic[Entry]):
    row: int
    underlying: str
    series: Hashable  # entries revise one another only within a series
    entry: Entry


class Schedules(Generic[Entry]):
    """Gathers tables in order."""

    def __init__(self) -> None:
        self._entries: dict[str, dict[Hashable, dict[date, Entry]]] = defaultdict(dict)

    def add(self, rows: Rows, table: Iterator[Stated[Entry]]) -> None:
        groups: dict[tuple[str, Hashable], dict[date, Stated[Entry]]] = defaultdict(dict)
        for stated in table:
            group = groups[stated.underlying, stated.series]
            if (twin := group.get(stated.entry.day)) and twin.entry != stated.entry:
                rows.flag(twin.row, f"line {rows.line(stated.row)} gives this date again, and is used")
            group[stated.entry.day] = stated
        for (underlying, series), group in groups.items():
            entries = self._entries[underlying].setdefault(series, {})
            for old, new in _revisions(sorted(entries), sorted(group)):
                del entries[old]
                rows.flag(group[new].row, f"{new} replaces {underlying}'s {old}, from an earlier table")
            entries |= {day: each.entry for day, each in group.items()}

    def result(self) -> dict[str, tuple[Entry, ...]]:
        """The latest `MOST_SCHEDULED` of each underlying."""
        schedules = {}
        for underlying, series in self._entries.items():
            entries = (entry for each in series.values() for entry in each.values())
            schedules[underlying] = tuple(sorted(entries, key=lambda each: each.day)[-MOST_SCHEDULED:])
        return schedules


def _revisions(earlier: list[date], later: list[date]) -> Iterator[tuple[date, date]]:
    """A date that has moved is nearer to the old one than half the usual gap, so is not the next one."""
    gaps = [(b - a).days for days in (earlier, later) for a, b in pairwise(days)]
    reach = min(_LARGEST_REVISION_DAYS, median(gaps) / 2) if gaps else _LARGEST_REVISION_DAYS
    unmatched = set(earlier) - set(later)
    for new in sorted(set(later) - set(earlier)) if unmatched else ():
        nearby = (new.toordinal() + sign * days for days in range(1, int(reach) + 1) for sign in (-1, 1))
        if old := next((day for day in map(date.fromordinal, nearby) if day in unmatched), None):
            unmatched.remove(old)
            yield old, new


def read_dividends(rows: Rows, conventions: Conventions) -> Iterator[Stated[ExDate]]:
    name_of, stamp_of, (amounts,) = _names(rows, conventions), rows.stamps("date"), rows.numbers("amount")
    for row, (amount, text) in enumerate(zip(amounts, rows.texts("amount"), strict=True)):
        with rows.reading(row):
            if (underlying := name_of(row)) == WHOLE_MARKET:
                raise BadRow("a dividend is of one underlying, not of the whole market")
            if amount is None or text is None or text.lower() in _UNDECLARED:
                amount = None
            elif text.endswith("%") or not amount >= 0:
                raise BadRow(fault("amount", text, "is not a sum of cash, zero or more"))
            yield Stated(row, underlying, None, ExDate(stamp_of(row).day, amount))


def read_events(rows: Rows, conventions: Conventions) -> Iterator[Stated[ScheduledEvent]]:
    name_of, stamp_of = _names(rows, conventions), rows.stamps("date")
    for row, (when, name) in enumerate(zip(rows.texts("when"), rows.texts("name"), strict=True)):
        with rows.reading(row):
            underlying, stamp, name = name_of(row), stamp_of(row), printable(name or "", LONGEST_TEXT - 3)
            event = ScheduledEvent(stamp.day, _when(when, stamp), name)
            # A company's unnamed event is its earnings. The market's may be anything, and several a day.
            series = name.lower() or (event.when if underlying == WHOLE_MARKET else "earnings")
            yield Stated(row, underlying, series, event)


def _when(text: str | None, stamp: Stamp) -> Literal["before_open", "after_close"] | time:
    if key_of(text or "") in _BEFORE.split():
        return "before_open"
    if key_of(text or "") in _AFTER.split():
        return "after_close"
    timed: Stamp | None = stamp if stamp.clock != time() else None  # a spreadsheet gives every date midnight
    if text and not is_absent(text):
        clock = re.sub(r"^1899-12-3[01] ", "", text)  # and every time a day
        clock = re.sub(r"(?i)^(\d\d?) ?(?=[ap]\.?m)", r"\g<1>:00 ", clock)
        timed = parse_stamp(f"{stamp.day} {clock}", day_first=False)
    if timed is None or timed.clock is None:
        raise BadRow(fault("when", text, "is not before_open, after_close or a time such as 14:00"))
    offset = timed.instant(timed.zone).utcoffset() if timed.zone else None
    return timed.clock if offset is None else timed.clock.replace(tzinfo=timezone(offset))


def _names(rows: Rows, conventions: Conventions) -> Callable[[int], str]:
    texts = rows.texts("underlying")

    @cache
    def key(text: str | None) -> str:
        if text is None or not re.fullmatch(_NAME, text) or not re.fullmatch(_NAME, name_key(text)):
            raise BadRow(fault("underlying", text, "is not a name"))
        known = conventions.find(text)
        return name_key(known.underlying if known else text)

    return lambda row: key(texts[row])
