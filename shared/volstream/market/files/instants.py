"""From what a file states of a time or an expiry to an instant."""

from datetime import UTC, date, datetime, time, tzinfo

from volstream.errors import InputError
from volstream.market.conventions import Convention
from volstream.market.conventions.catalogue import find_zone
from volstream.market.files.formats import PLAIN, Format
from volstream.market.files.listings import Listing, UnusableError
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp, parse_stamp
from volstream.market.files.wording import quoted
from volstream.market.reasons import Reason

_MIDNIGHT = time()


def option_stamp(value: datetime | date | str, option: str, day_order: str | None) -> Stamp:
    text = str(value)
    readings = {
        parse_stamp(text, order == "day-first") for order in ([day_order] if day_order else ["day-first", ""])
    }
    stamps = [stamp for stamp in readings if stamp]
    if len(stamps) != 1:
        raise InputError(
            f"{option} {quoted(text)} is not a clear date or time; write 2026-08-10 or 2026-08-10T16:15-04:00"
        )
    return stamps[0]


def as_of_instant(options: ReadOptions, convention: Convention | None) -> datetime | None:
    """A date alone is that day's close, and a time with no zone is the exchange's."""
    if options.as_of is None:
        return None
    stamp = option_stamp(options.as_of, "--as-of", options.day_order)
    zone = stamp.zone or (
        find_zone(options.zone) if options.zone else convention.zone if convention else None
    )
    if stamp.clock is None and convention and convention.closes:
        return convention.close(stamp.day)
    if zone is None:
        raise InputError(
            f"--as-of {quoted(options.as_of)} needs a time and a zone, as in 2026-08-10T16:15-04:00"
        )
    return Stamp(stamp.day, stamp.clock or time.max).instant(zone)


class Instants:
    """Records in `guesses` what it had to supply."""

    def __init__(self, form: Format, options: ReadOptions) -> None:
        self._format, self._options = form, options
        self._zone: tzinfo | None = find_zone(options.zone) if options.zone else None
        self.guesses: dict[str, None] = {}
        self.from_dates = False

    def is_date_only(self, stamp: Stamp) -> bool:
        """Midnight is how frames and spreadsheets write a date."""
        exact = stamp.zone is not None and self._format is PLAIN
        return stamp.clock is None or (stamp.clock == _MIDNIGHT and not exact)

    def expiry(self, stamp: Stamp, listing: Listing, morning: bool | None) -> datetime:
        if self.is_date_only(stamp):
            return listing.rules("the time at which it settles").settlement(stamp.day, morning)
        return self._zoned(stamp, listing, None)

    def quote_time(self, stamp: Stamp, listing: Listing, in_utc: bool) -> datetime:
        has_close = listing.convention is None or listing.convention.closes is not None
        if stamp.clock is not None and (stamp.zone or not has_close or not self.is_date_only(stamp)):
            return self._zoned(stamp, listing, UTC if in_utc else None)
        self.from_dates = True
        as_of = as_of_instant(self._options, listing.convention)
        if (
            as_of
            and as_of.astimezone(listing.convention.zone if listing.convention else as_of.tzinfo).date()
            == stamp.day
        ):
            self.guesses["the file gives a date and --as-of the time"] = None
            return as_of
        rules = listing.rules("the time of its close")
        if rules.closes is None:
            problem = "the quotes have a date but no time, and their market never closes; give --as-of"
            raise UnusableError(Reason.UNREADABLE_ROW, problem)
        self.guesses[
            "the file gives only a date, so the close is used (--as-of sets another time that day)"
        ] = None
        return rules.close(stamp.day)

    def _zoned(self, stamp: Stamp, listing: Listing, usual: tzinfo | None) -> datetime:
        zone = stamp.zone or self._zone or usual
        if zone is None:
            if listing.convention is None:
                problem = f"{stamp.day} {stamp.clock} states no time zone; give --zone, as in --zone America/New_York"
                raise UnusableError(Reason.UNREADABLE_ROW, problem)
            zone = listing.convention.zone
            self.guesses[f"times with no zone are taken as {zone} (--zone names another)"] = None
        return stamp.instant(zone)
