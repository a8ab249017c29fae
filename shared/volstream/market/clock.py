"""Instants. Arrays hold whole microseconds since 1970 UTC; interfaces take aware datetimes."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache

from volstream.errors import InputError

MICROS_PER_SECOND = 1_000_000
SECONDS_PER_YEAR = 365 * 86_400
MICROS_PER_YEAR = SECONDS_PER_YEAR * MICROS_PER_SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_micros(instant: datetime) -> int:
    if isinstance(instant, datetime):
        try:
            return (instant - _EPOCH) // _MICROSECOND
        except TypeError:  # it is naive; to ask beforehand would double the cost
            pass
    raise InputError(f"{instant!r} is not an instant: give a datetime with a time zone")


@lru_cache(maxsize=4096)  # every refit asks for the same expiries
def from_micros(micros: int) -> datetime:
    return _EPOCH + timedelta(microseconds=int(micros))


def years_between(start: datetime, end: datetime) -> float:
    """Calendar time in 365-day years."""
    return (to_micros(end) - to_micros(start)) / MICROS_PER_YEAR


def rfc3339(instant: datetime) -> str:
    return instant.astimezone(UTC).isoformat().replace("+00:00", "Z")
