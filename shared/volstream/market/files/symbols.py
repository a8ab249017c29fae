"""Contract symbols, which spell out the root, expiry, right and strike."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date

import polars as pl

from volstream.market.files.stamps import parse_stamp


@dataclass(frozen=True, slots=True)
class Scheme:
    pattern: str  # with groups root and day, and perhaps right, strike and venue
    day: Callable[[str], date]
    market: str
    strike_unit: int = 1

    def split(self, symbols: pl.Series) -> dict[str, pl.Series]:
        """The parts by name; null where a symbol does not match."""
        parts = symbols.cast(pl.String).str.to_uppercase().str.extract_groups(self.pattern).struct.unnest()
        found = parts.to_dict()
        if "strike" in found:
            digits = found["strike"].str.replace("D", ".")  # Deribit's decimal point
            found["strike"] = digits.cast(pl.Float64, strict=False)
        return found

    def day_or_none(self, token: str) -> date | None:
        try:
            return self.day(token)
        except ValueError:
            return None


def _year_month_day(token: str) -> date:
    return date(2000 + int(token[:2]), int(token[2:4]), int(token[4:]))


def _year_day_letter(token: str) -> date:
    """A to L are the months of calls, and M to X those of puts."""
    return date(2000 + int(token[:2]), (ord(token[4]) - ord("A")) % 12 + 1, int(token[2:4]))


def _day_first(token: str) -> date:
    if (stamp := parse_stamp(token, day_first=True)) is None:
        raise ValueError(token)
    return stamp.day


_OCC = r"^(?:O:|[.-])?(?P<root>[A-Z][A-Z0-9./]{0,6}?)\s*(?P<day>[0-9]{6})(?P<right>[CP])"
_COIN = r"^(?P<root>[A-Z0-9]+(?:_[A-Z]+)?)(?:-USD)?-"
_COIN_END = r"-(?P<strike>[0-9D.]+)-(?P<right>[CP])(?:-USDT)?$"

SCHEMES = (
    Scheme(_OCC + r"(?P<strike>[0-9]{8})$", _year_month_day, "us-equity", 1000),
    Scheme(_OCC + r"[0-9.]+$", _year_month_day, "us-equity"),  # brokers scale an unpadded strike as they like
    Scheme(
        r"\((?P<root>[A-Z][A-Z0-9]{0,6}?)(?P<day>[0-9]{4}[A-X])(?P<strike>[0-9.]+)(?:-(?P<venue>\w+))?\)$",
        _year_day_letter,
        "us-equity",
    ),
    Scheme(_COIN + r"(?P<day>[0-9]{1,2}[A-Z]{3}[0-9]{2})" + _COIN_END, _day_first, "deribit"),
    Scheme(_COIN + r"(?P<day>[0-9]{6})" + _COIN_END, _year_month_day, "deribit"),
    Scheme(
        r"^OPT(?:IDX|STK)(?P<root>.+)(?P<day>[0-9]{2}-[0-9]{2}-[0-9]{4})(?P<right>[CP])E(?P<strike>[0-9.]+)$",
        _day_first,
        "nse",
    ),
)


def scheme_of(sample: Sequence[str]) -> Scheme | None:
    """The first scheme that fits about as many of the symbols as any does."""
    symbols = [symbol[:80].upper() for symbol in sample[:60]]
    counts = [sum(bool(re.search(scheme.pattern, symbol)) for symbol in symbols) for scheme in SCHEMES]
    if max(counts) <= len(symbols) / 4:
        return None
    return next(scheme for scheme, count in zip(SCHEMES, counts, strict=True) if count >= 0.9 * max(counts))
