"""From what a file states of a time or an expiry to an instant."""

from collections import defaultdict
from datetime import UTC, date, datetime, time, timedelta

from volstream.errors import InputError
from volstream.market.conventions import Convention
from volstream.market.conventions.catalogue import find_zone
from volstream.market.files.drops import UnusableError
from volstream.market.files.formats import PLAIN, Format
from volstream.market.files.listings import Listing
from volstream.market.files.options import DAY_ORDERS, ReadOptions
from volstream.market.files.stamps import Stamp, parse_stamp
from volstream.market.files.wording import quoted

EXAMPLE = "2026-08-10T16:15-04:00"
_MIDNIGHT = time()


def option_stamp(value: datetime | date | str, option: str, day_order: str | None) -> Stamp:
    orders = [day_order] if day_order else DAY_ORDERS
    stamps = {stamp for order in orders if (stamp := parse_stamp(str(value), order == "day-first"))}
    if len(stamps) != 1:
        raise InputError(f"{option} {quoted(value)} is not a clear date or time; write it like {EXAMPLE}")
    return stamps.pop()


def as_of_instant(options: ReadOptions, convention: Convention | None) -> datetime | None:
    """A date alone is that day's close, and a time with no zone is the exchange's."""
    if options.as_of is None:
        return None
    stamp = option_stamp(options.as_of, "--as-of", options.day_order)
    if stamp.clock is None and convention and convention.closes:
        return convention.close(stamp.day)
    zone = stamp.zone or (options.zone and find_zone(options.zone)) or (convention and convention.zone)
    if not zone:
        raise InputError(f"--as-of {quoted(options.as_of)} needs a time and a zone, as in {EXAMPLE}")
    return Stamp(stamp.day, stamp.clock or time.max).instant(zone)


class Instants:
    """Keeps a record of what it had to supply, and for which underlyings."""

    def __init__(self, form: Format, options: ReadOptions) -> None:
        self._format, self._options = form, options
        self._zone = find_zone(options.zone) if options.zone else None
        self.guesses: defaultdict[str, set[str]] = defaultdict(set)
        self.from_dates: set[str] = set()

    def is_date_only(self, stamp: Stamp) -> bool:
        """Midnight is how frames and spreadsheets write a date."""
        is_exact = stamp.zone is not None and self._format is PLAIN
        return stamp.clock is None or (stamp.clock == _MIDNIGHT and not is_exact)

    def expiry(self, stamp: Stamp, listing: Listing, morning: bool | None) -> datetime:
        if self.is_date_only(stamp):
            return listing.rules("the time at which it settles").settlement(stamp.day, morning)
        return self._zoned(stamp, listing, in_utc=False)

    def quote_time(self, stamp: Stamp, listing: Listing, in_utc: bool) -> datetime:
        has_close = listing.convention.closes if listing.convention else stamp.zone is None
        if stamp.clock is None or (has_close and self.is_date_only(stamp)):
            self.from_dates.add(listing.underlying)
            return self._time_on(stamp.day, listing)
        return self._zoned(stamp, listing, in_utc) - self._format.delay

    def trade_time(self, stamp: Stamp, rules: Convention | None) -> datetime | None:
        """A date alone is that day's close. None where the zone or the close is unknown."""
        has_close = rules is not None and rules.closes is not None
        if stamp.clock is None or (has_close and self.is_date_only(stamp)):
            return rules.close(stamp.day) if rules and has_close else None
        zone = stamp.zone or self._zone or (UTC if self._format.trades_in_utc else rules and rules.zone)
        return stamp.instant(zone) if zone else None

    def _time_on(self, day: date, listing: Listing) -> datetime:
        try:
            as_of = as_of_instant(self._options, listing.convention)
        except InputError as error:
            if listing.convention:
                raise
            raise UnusableError(str(error)) from None  # it may do for the other underlyings
        is_that_day = (
            as_of
            and as_of.astimezone(listing.convention.zone if listing.convention else as_of.tzinfo).date()
            == day
        )
        if as_of and is_that_day and not self._format.before_close:
            self.guesses["the file gives the date, and --as-of the time"].add(listing.underlying)
            return as_of
        rules = listing.rules("the time of its close")
        if rules.closes is None:
            raise UnusableError("the quotes have a date but no time, and no close to stand in; give --as-of")
        if self._format.before_close:
            self.guesses["the snapshot that is taken shortly before the close"].add(listing.underlying)
            return rules.close(day) - timedelta(minutes=rules.closes_late_minutes) - self._format.before_close
        guess = "the file gives only the date, so this is the close (--as-of sets the time of day)"
        self.guesses[guess].add(listing.underlying)
        return rules.close(day)

    def _zoned(self, stamp: Stamp, listing: Listing, in_utc: bool) -> datetime:
        if zone := stamp.zone or self._zone:
            return stamp.instant(zone)
        zone = UTC if in_utc else listing.convention.zone if listing.convention else None
        if not zone:
            raise UnusableError(
                f"{stamp.day} {stamp.clock} states no time zone; give --zone, as in --zone UTC"
            )
        self.guesses[f"times with no zone are taken as {zone} (--zone names another)"].add(listing.underlying)
        return stamp.instant(zone)
