"""What a user may say about a file when its content does not. Light to import."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path

from volstream.errors import InputError

DAY_ORDERS = ("day-first", "month-first")
DECIMAL_MARKS = ("point", "comma")


@dataclass(frozen=True, slots=True)
class ReadOptions:
    underlying: str | None = None  # picks one of several, or names the one that the file does not
    as_of: datetime | date | str | None = None  # text or a date with no zone is the exchange's time
    columns: Mapping[str, str] = field(default_factory=dict)  # field -> header
    day_order: str | None = None
    decimal: str | None = None
    zone: str | None = None  # of times that state none
    encoding: str | None = None
    market: str | None = None  # whose conventions an unknown root follows
    conventions: Path | None = None
    dividends: tuple[tuple[date, float], ...] = ()  # ex-dates and cash amounts
    expiry: date | str | None = None  # of a table that holds one expiry and does not name it
    price_unit: float | str | None = None  # what prices are divided by, or "coin"
    strike_unit: float | None = None  # what strikes are divided by

    def __post_init__(self) -> None:
        for name, value, choices in (
            ("--day-order", self.day_order, DAY_ORDERS),
            ("--decimal", self.decimal, DECIMAL_MARKS),
        ):
            if value is not None and value not in choices:
                raise InputError(f"{name} must be {' or '.join(choices)}, not {value!r}")
        if isinstance(self.as_of, datetime) and self.as_of.utcoffset() is None:
            raise InputError(f"as_of {self.as_of} is not an instant: give a datetime with a time zone")
        for name, unit in (("--price-unit", self.price_unit), ("--strike-unit", self.strike_unit)):
            if unit is not None and (name, unit) != ("--price-unit", "coin") and not _is_positive(unit):
                raise InputError(f"{name} must be a number above zero, such as 100, not {unit!r}")
        for day, amount in self.dividends:
            if not 0 < amount < float("inf"):
                raise InputError(f"the dividend of {day} must be above zero, not {amount:g}")


def _is_positive(value: float | str) -> bool:
    try:
        return 0 < float(value) < float("inf")
    except ValueError:
        return False
