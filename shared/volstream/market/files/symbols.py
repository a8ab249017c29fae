"""The grammar of contract symbols, which spell out the root, expiry, right and strike.

`parse_symbol` reads one, for feeds and positions. A table's column is read at once by its `Scheme`.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import polars as pl

from volstream.errors import InputError
from volstream.market.files.stamps import parse_stamp
from volstream.market.files.wording import quoted

_LONGEST = 80


class Symbol(NamedTuple):
    root: str
    day: date | None  # CME's names give only the month
    strike: float | None  # None where its scale is the writer's choice
    is_call: bool
    market: str | None  # whose conventions an unlisted root follows
    in_coin: bool | None = None  # whether premiums are in the coin, where the symbol tells


@dataclass(frozen=True, slots=True)
class Scheme:
    """The pattern's groups are root and, where the form has them, day, right, strike and venue.

    `digits` is a strike of unknown scale. `coin` or `linear` matches where the premium's unit is told.
    """

    pattern: str
    day: Callable[[str], date] | None
    market: str | None
    strike_unit: int = 1

    @property
    def fields(self) -> set[str]:
        """The columns that a table of such symbols can do without."""
        meanings = {"day": "expiry", "digits": "strike", "letter": "right"}
        return {meanings.get(group, group) for group in re.compile(self.pattern).groupindex}

    def split(self, symbols: pl.Series) -> dict[str, pl.Series]:
        """The parts by name; null where a symbol does not match."""
        parts = symbols.cast(pl.String).str.to_uppercase().str.extract_groups(self.pattern).struct.unnest()
        found = parts.to_dict()
        for name in found.keys() & {"strike", "digits"}:
            digits = found[name].str.replace("D", ".")  # Deribit's decimal point
            found[name] = digits.cast(pl.Float64, strict=False)
        if "letter" in found:
            found["right"] = found["letter"].str.replace("[A-L]", "c").str.replace("[M-X]", "p")
        return found

    def day_or_none(self, token: str) -> date | None:
        try:
            return self.day(token) if self.day else None
        except ValueError:
            return None


def _year_month_day(token: str) -> date:
    return date(2000 + int(token[-6:-4]), int(token[-4:-2]), int(token[-2:]))


def _month_day_year(token: str) -> date:
    return _year_month_day(token[4:] + token[:4])


def _year_day_letter(token: str) -> date:
    """A to L are the months of calls, and M to X those of puts."""
    return date(2000 + int(token[:2]), (ord(token[4]) - ord("A")) % 12 + 1, int(token[2:4]))


def _written(day_first: bool) -> Callable[[str], date]:
    def day(token: str) -> date:
        if (stamp := parse_stamp(token, day_first)) is None:
            raise ValueError(token)
        return stamp.day

    return day


_ROOT = r"[$^]?(?P<root>[A-Z][A-Z0-9./-]{0,6}?)"
_STRIKE = r"(?P<strike>[0-9]*\.?[0-9]+)"
_OCC = _ROOT + r"\s*(?P<day>[0-9]{6})(?P<right>[CP])"
_LETTERED = r"(?P<day>[0-9]{4}(?P<letter>[A-X]))" + _STRIKE
_SLASHED = r"[0-9]{1,2}/[0-9]{1,2}/[0-9]{2,4}"
_BLOOMBERG = rf" +(?P<day>{_SLASHED}) +(?P<right>[CP]) ?{_STRIKE}(?: +(?:EQUITY|INDEX))?$"
_IN_WORDS = rf"{_SLASHED}|[0-9]{{1,2}} ?[A-Z]{{3}} ?[0-9]{{2,4}}|[A-Z]{{3}} [0-9]{{1,2}},? '?[0-9]{{2,4}}"
_COIN = r"^(?P<root>[A-Z0-9]+(?:_[A-Z]+)?)"
_COIN_END = r"-(?P<strike>[0-9D.]+)-(?P<right>[CP])"
_US = "us-equity"

SCHEMES = (
    Scheme(r"^(?:O:|[.-])?" + _OCC + r"(?P<strike>[0-9]{8})$", _year_month_day, _US, 1000),
    Scheme(r"^[.-]" + _OCC + _STRIKE + "$", _year_month_day, _US),  # thinkorswim, Fidelity
    Scheme(r"^(?:O:|US\.|[.-])?" + _OCC + r"(?P<digits>[0-9.]+)$", _year_month_day, _US),
    Scheme(rf"\((?P<root>[A-Z][A-Z0-9]{{0,6}}?){_LETTERED}(?:-(?P<venue>\w+))?\)$", _year_day_letter, _US),
    Scheme(rf"^(?P<root>[A-Z][A-Z.]{{0,5}}[0-9]?){_LETTERED}$", _year_day_letter, _US),  # IQFeed
    Scheme(rf"^{_ROOT}_(?P<day>[0-9]{{6}})(?P<right>[CP]){_STRIKE}$", _month_day_year, _US),  # TD Ameritrade
    Scheme(rf"^{_ROOT}\|(?P<day>20[0-9]{{6}})\|{_STRIKE}W?(?P<right>[CP])$", _year_month_day, _US),
    Scheme(rf"^{_ROOT} +U[A-Z]{_BLOOMBERG}", _written(day_first=False), _US),
    Scheme(rf"^{_ROOT}(?: +[A-Z]{{2}})?{_BLOOMBERG}", _written(day_first=False), None),
    Scheme(  # as on brokers' statements
        rf"^{_ROOT} +(?P<day>{_IN_WORDS}) +\$?{_STRIKE} +(?P<right>[CP])(?:ALL|UT)?$", _written(False), _US
    ),
    Scheme(  # Deribit, Bybit
        rf"{_COIN}(?:-USD)?-(?P<day>[0-9]{{1,2}}[A-Z]{{3}}[0-9]{{2}}){_COIN_END}(?P<linear>-USD[TC])?$",
        _written(day_first=True),
        "deribit",
    ),
    Scheme(  # OKX, Binance, ccxt
        rf"{_COIN}(?:(?P<linear>-USD_UM|-USD[TC]|/[A-Z]+:USD[TC]?)|(?P<coin>-USD|/[A-Z]+:[A-Z]+))?"
        rf"-(?P<day>[0-9]{{6}}){_COIN_END}(?:-USDT)?$",
        _year_month_day,
        "deribit",
    ),
    Scheme(
        r"^OPT(?:IDX|STK)(?P<root>.+)(?P<day>[0-9]{2}-[0-9]{2}-[0-9]{4})(?P<right>[CP])E(?P<strike>[0-9.]+)$",
        _written(day_first=True),
        "nse",
    ),
    Scheme(  # CME Globex
        r"^(?P<root>[A-Z][A-Z0-9]{1,3})[FGHJKMNQUVXZ][0-9]{1,2} (?P<right>[CP])(?P<digits>[0-9.]+)$",
        None,
        "futures",
    ),
)
# Of a form that is not known, the letters that open it still tell the underlyings apart.
UNKNOWN = Scheme(r"^[^A-Z0-9]*(?:[A-Z]+:)?(?P<root>[A-Z]+)", None, None)


def parse_symbol(symbol: str) -> Symbol | None:
    """None for text in no known form. Raises `InputError` for a date that does not exist."""
    text = symbol[:_LONGEST].strip().upper()
    for scheme in SCHEMES:
        if match := re.search(scheme.pattern, text):
            parts = {name: part for name, part in match.groupdict().items() if part}
            day = scheme.day_or_none(parts.get("day", ""))
            if scheme.day and day is None:
                raise InputError(f"symbol {quoted(symbol)} has no such date as {parts['day']}")
            digits = parts.get("strike", "").replace("D", ".")
            strike = float(digits) / scheme.strike_unit if re.fullmatch(r"\d*\.?\d+|\d+\.", digits) else None
            is_call = parts["right"] == "C" if "right" in parts else parts["letter"] <= "L"
            is_linear = "linear" in parts or "_" in parts["root"]
            in_coin = False if is_linear else True if "coin" in parts else None
            return Symbol(parts["root"], day, strike, is_call, scheme.market, in_coin)
    return None


def scheme_of(sample: Sequence[str]) -> Scheme | None:
    """The first scheme that fits about as many of the symbols as any does."""
    symbols = [symbol[:_LONGEST].upper() for symbol in dict.fromkeys(sample[:60])]
    symbols = [symbol if len(symbol) > 7 else "" for symbol in symbols]
    counts = []
    for scheme in SCHEMES if any(symbols) else ():
        counts.append(sum(map(bool, map(re.compile(scheme.pattern).search, symbols))))
        if counts[-1] == len(symbols):
            break
    if max(counts, default=0) <= len(symbols) / 4:
        return None
    return next(scheme for scheme, count in zip(SCHEMES, counts, strict=False) if count >= 0.9 * max(counts))


def are_contracts(sample: Sequence[str]) -> bool:
    """Whether these name contracts, in whatever form. No ticker opens with a letter and has five digits."""
    names = set(sample[:60])
    return sum(bool(re.match(r"\W*[A-Za-z](\D*\d){5}", name[:_LONGEST])) for name in names) > len(names) / 2
