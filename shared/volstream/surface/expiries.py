"""Expiries as people name them: an instant, a date, or a tenor such as "30d"."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any

import numpy as np

from volstream.errors import InputError
from volstream.market.book import MAX_YEARS
from volstream.market.clock import rfc3339, years_between
from volstream.market.conventions.catalogue import find_zone, load_conventions
from volstream.market.conventions.convention import Convention
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp, parse_stamp
from volstream.market.files.wording import quoted

Expiry = datetime | date | timedelta | str | np.datetime64 | np.timedelta64 | Stamp
Expiries = Expiry | Iterable[Any]

_TENOR = re.compile(r"(\d{1,5}(?:\.\d{1,9})?) ?([hdwmy])", re.IGNORECASE)
_DAYS = {"h": 1 / 24, "d": 1.0, "w": 7.0, "m": 365 / 12, "y": 365.0}
_FORMS = 'give a datetime with a time zone, a date such as "2026-09-18", or a tenor such as "30d"'
_SAME_SETTLEMENT = timedelta(hours=2)


def parse_tenor(text: str) -> timedelta | None:
    """A year is 365 days, and a month a twelfth of that. Months are rounded to whole days."""
    if not (match := _TENOR.fullmatch(text.strip())):
        return None
    days = float(match[1]) * _DAYS[unit := match[2].lower()]
    return timedelta(days=round(days) if unit == "m" else days)


def as_array(expiries: Any) -> np.ndarray:
    """Of objects, with no dimensions for one expiry. A frame's column keeps its time zone."""
    if hasattr(expiries, "to_list"):
        expiries = expiries.to_list()
    elif isinstance(expiries, np.ndarray) and expiries.dtype.kind in "mM":
        return np.fromiter(expiries.flat, object).reshape(expiries.shape)
    elif isinstance(expiries, Stamp) or not isinstance(expiries, Iterable):
        (one := np.empty((), object))[()] = expiries
        return one
    elif not isinstance(expiries, Sequence | np.ndarray):
        expiries = list(expiries)
    return np.array(expiries, object)


class ExpiryRules:
    """Completes an expiry that states no zone, or no time of day, for one surface."""

    def __init__(
        self, underlying: str, now: datetime, listed: Iterable[datetime], options: ReadOptions | None = None
    ) -> None:
        options = options or ReadOptions()
        self._convention = load_conventions(options.conventions).find(underlying)
        self._home: tzinfo = self._convention.zone if self._convention else UTC
        self._zone = find_zone(options.zone) if options.zone else self._home
        self._now, self._listed = now.astimezone(UTC), [each.astimezone(self._home) for each in listed]
        self.notes: dict[str, None] = {}

    def instant(self, expiry: object, root: Convention | None = None) -> datetime:
        """A contract's `root` tells a morning settlement from an evening one."""
        stated = _stated(expiry)
        try:
            if isinstance(stated, timedelta):
                return self._now + stated
            # Midnight with no zone is how frames and spreadsheets write a date.
            if stated.clock is None or (stated.clock == time() and stated.zone is None):
                return self._settlement(stated.day, root).astimezone(UTC)
            if stated.zone is None:
                note = f"expiries that state no zone are read as {self._zone} (--zone changes that)"
                self.notes[note] = None
            return stated.instant(self._zone).astimezone(UTC)
        except OverflowError:
            raise InputError(f"expiry {quoted(expiry)} is more than {MAX_YEARS} years away") from None

    def ahead(self, expiry: object, root: Convention | None = None) -> datetime:
        """The instant, if a contract that expires then can be priced."""
        instant = self.instant(expiry, root)
        if instant <= self._now:
            raise InputError(
                f"expiry {rfc3339(instant)} is not after the surface's time, {rfc3339(self._now)}"
            )
        if years_between(self._now, instant) > MAX_YEARS:
            raise InputError(f"expiry {rfc3339(instant)} is more than {MAX_YEARS} years away")
        return instant

    def _settlement(self, day: date, root: Convention | None) -> datetime:
        that_day = [expiry for expiry in self._listed if expiry.date() == day]
        if root and self._convention and self._convention.monthly_settles:
            own = root.settlement(day)
            return next((each for each in that_day if abs(each - own) < _SAME_SETTLEMENT), own)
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


def _stated(expiry: object) -> Stamp | timedelta:
    # Frames and arrays hold a date as midnight. A plain datetime with no zone could be anywhere's.
    may_be_date = type(expiry) is not datetime
    if isinstance(expiry, np.datetime64 | np.timedelta64):
        expiry = expiry.astype(f"{expiry.dtype.kind}8[us]").item()
    if isinstance(expiry, Stamp | timedelta):
        return expiry
    if isinstance(expiry, str):
        if (tenor := parse_tenor(expiry)) is not None:
            return tenor
        if len(stamps := {parse_stamp(expiry, True), parse_stamp(expiry, False)} - {None}) > 1:
            raise InputError(f"expiry {quoted(expiry)} may have the day or the month first: {_FORMS}")
        if stamps and (stamp := stamps.pop()):
            return stamp
    elif isinstance(expiry, datetime):
        if expiry == expiry and (expiry.tzinfo or (may_be_date and expiry.time() == time())):  # not NaT
            instant = expiry.astimezone(UTC) if expiry.tzinfo else expiry
            return Stamp(instant.date(), instant.time(), instant.tzinfo)
    elif isinstance(expiry, date):
        return Stamp(expiry)
    raise InputError(f"expiry {quoted(expiry)} is not an instant: {_FORMS}")
