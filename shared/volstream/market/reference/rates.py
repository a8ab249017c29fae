"""Tables of interest rates: the Treasury's and FRED's as published, and a user's own zero rates."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from volstream.errors import InputError
from volstream.market.files.wording import fault, printable, quoted
from volstream.market.reference import zero_rates
from volstream.market.reference.rows import BadRow, Rows, is_absent
from volstream.market.reference.values import (
    DOLLAR,
    HIGHEST_RATE,
    LARGEST_FRACTION,
    LONGEST_TENOR_YEARS,
    LONGEST_TEXT,
    LOWEST_RATE,
    MOST_TENORS,
    SMALLEST_PERCENT,
    RateCurve,
)

_OVERNIGHT = 1 / 365
_US_RANGE = (-0.02, 0.25)
_STANDS_FOR = timedelta(days=7)  # series differ in their holidays, and in how soon they are published
_YEARS_IN = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_TENOR = re.compile(r"(\d*[.,]?\d+)[ -]?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)?\.?")
_TREASURY_HEADER = re.compile(r"([\d.,]+[ _]?(?:mo|month|yr))|(\d+ weeks) coupon equivalent")
_FRED_HEADER = re.compile(r"(dgs|dtb)(\d+)(mo|wk|yr)?")
_OVERNIGHT_SERIES = ("sofr", "dff", "effr", "obfr")


class Series(NamedTuple):
    """A published column of US rates, in percent."""

    years: float
    bond_equivalent: Callable[[float], float] = float


class _Point(NamedTuple):
    row: int
    curve: tuple[str | None, date]
    years: float
    value: float
    text: str


def tenor_years(text: str) -> float | None:
    """3M, 1y, 30d, 2 weeks, ON, or a number of years."""
    text = text.strip().lower()
    if text in ("on", "o/n", "overnight"):
        return _OVERNIGHT
    if not (match := _TENOR.fullmatch(text)):
        return None
    years = round(float(match[1].replace(",", ".")) * _YEARS_IN[(match[2] or "y")[0]], 12)
    return years if 0 < years <= LONGEST_TENOR_YEARS else None


def published_series(header: str) -> Series | None:
    header = " ".join(header.lower().split())
    if header in _OVERNIGHT_SERIES:
        return Series(_OVERNIGHT, zero_rates.from_money_market)
    if match := _TREASURY_HEADER.fullmatch(header):
        years = tenor_years((match[1] or match[2]).replace("_", " "))
        return Series(years) if years else None
    if not (match := _FRED_HEADER.fullmatch(header)):
        return None
    is_bill = match[1] == "dtb"
    if not (term := tenor_years(match[2] + (match[3] or ("m" if is_bill else "y")))):
        return None
    if is_bill:
        return Series(term, lambda rate: zero_rates.from_bank_discount(rate, term)) if term <= 1 else None
    return Series(term)


class Curves:
    """Gathers tables in order. One day's published series join, and any other curve replaces its day's."""

    def __init__(self) -> None:
        self._published: dict[date, dict[float, float]] = defaultdict(dict)
        self._sources: dict[date, list[str]] = defaultdict(list)
        self._curves: dict[tuple[str | None, date], RateCurve | None] = {}  # None for a published one

    def add_published(self, rows: Rows, series: dict[Hashable, Series]) -> None:
        if all(re.fullmatch(r"(5|7|10|20|30) YR", rows.header(key)) for key in series):
            raise InputError(f"{rows.table.name} holds the Treasury's real yields; give its par yield curve")
        stamp_of = rows.stamps("date", "month-first")
        columns = list(zip(series, rows.numbers(*series), map(rows.texts, series), strict=True))
        for row in range(len(rows)):
            with rows.reading(row):
                day, points = stamp_of(row).day, {}
                for key, values, texts in columns:
                    if (value := values[row]) is not None:
                        _check(f"{rows.header(key)} yield", texts[row], value / 100, *_US_RANGE)
                        points[series[key].years] = series[key].bond_equivalent(value / 100)
                if points:  # FRED lists holidays too
                    self._published[day] |= points
                    self._sources[day].append(rows.source)
                    self._put((DOLLAR, day), None)
        rows.note("US yields in percent, converted to continuous zero rates.")

    def add_own(self, rows: Rows, tenors: dict[Hashable, float | None]) -> None:
        """`tenors` has each column of rates, with its tenor, or with None if the rows state that."""
        curves: dict[tuple[str | None, date], dict[float, _Point]] = defaultdict(dict)
        points = list(_own_points(rows, tenors))
        in_percent = _settle_unit(rows, points, [rows.header(key) for key in tenors])
        for point in points:
            rate = round(point.value / 100, 12) if in_percent or point.text.endswith("%") else point.value
            with rows.reading(point.row):
                _check("rate", point.text, rate, LOWEST_RATE, HIGHEST_RATE)
                curve = curves[point.curve]
                if point.years not in curve and len(curve) == MOST_TENORS:
                    raise BadRow(f"its curve has the limit of {MOST_TENORS} tenors already")
                if (twin := curve.get(point.years)) and twin.value != rate:
                    rows.flag(twin.row, f"line {rows.line(point.row)} gives this tenor again, and is used")
                curve[point.years] = point._replace(value=rate)
        for (currency, day), curve in curves.items():
            kept = _without_strays(rows, [curve[years] for years in sorted(curve)])
            years, rates = tuple(each.years for each in kept), tuple(each.value for each in kept)
            self._put((currency, day), RateCurve(day, years, rates, currency, rows.source))

    def _put(self, key: tuple[str | None, date], curve: RateCurve | None) -> None:
        self._curves.pop(key, None)  # so that it goes to the end, where it outranks its day's others
        self._curves[key] = curve

    def result(self) -> tuple[RateCurve, ...]:
        published = {each.day: each for each in self._bootstrapped()}
        curves = (curve or published[day] for (_, day), curve in self._curves.items())
        return tuple(sorted(curves, key=lambda each: each.day))

    def _bootstrapped(self) -> Iterator[RateCurve]:
        latest: dict[float, tuple[date, float]] = {}
        alike: dict[tuple[float, ...], dict[date, list[float]]] = defaultdict(dict)
        for day in sorted(self._published):
            latest |= {years: (day, value) for years, value in self._published[day].items()}
            tenors = sorted(years for years, (seen, _) in latest.items() if day - seen <= _STANDS_FOR)
            del tenors[MOST_TENORS:]
            alike[tuple(tenors)][day] = [latest[years][1] for years in tenors]
        for years, days in alike.items():
            with np.errstate(all="ignore"):
                zero = zero_rates.bootstrap(np.array(years), np.array(list(days.values())))
            # Par yields that no curve can give end it. Ten decimals hide the last bits of the solver.
            sound = np.cumprod((zero >= LOWEST_RATE) & (zero <= HIGHEST_RATE), axis=1).sum(axis=1)
            for day, rates, count in zip(days, zero.round(10).tolist(), sound.tolist(), strict=True):
                source = printable(", ".join(dict.fromkeys(self._sources[day])), LONGEST_TEXT - 3)
                yield RateCurve(day, years[:count], tuple(rates[:count]), DOLLAR, source)


def _check(what: str, text: str | None, rate: float, lowest: float, highest: float) -> None:
    if math.isnan(rate):
        raise BadRow(fault(what, text, "is not a number"))
    if not lowest <= rate <= highest:
        raise BadRow(fault(what, text, f"is outside {100 * lowest:g} to {100 * highest:g} %"))


def _own_points(rows: Rows, tenors: dict[Hashable, float | None]) -> Iterator[_Point]:
    stamp_of, stated, currencies = rows.stamps("date"), rows.texts("tenor"), rows.texts("currency")
    for key, values in zip(tenors, rows.numbers(*tenors), strict=True):
        for row, (value, text) in enumerate(zip(values, rows.texts(key), strict=True)):
            try:
                if value is None and tenors[key]:
                    continue
                curve = _currency(currencies[row]), stamp_of(row).day
                if not (years := tenors[key] or tenor_years(stated[row] or "")):
                    raise BadRow(fault("tenor", stated[row], "is not like 30d, 3M or 1y, up to 100 years"))
                if value is None or text is None:
                    raise BadRow("the rate is missing")
                yield _Point(row, curve, years, value, text)
            except BadRow as error:
                rows.flag(row, f"{error}; the row is left out")


def _currency(text: str | None) -> str | None:
    if text is None or is_absent(text):
        return None
    if not re.fullmatch("[A-Za-z]{3}", text):
        raise BadRow(fault("currency", text, "is not a code such as USD"))
    return text.upper()


def _settle_unit(rows: Rows, points: Sequence[_Point], headers: Sequence[str]) -> bool:
    """Whether the numbers with no % sign are percent."""
    if any(re.search("%|percent|pct", header.lower()) for header in headers):
        return True
    bare = [x for x in points if not x.text.endswith("%") and LOWEST_RATE <= x.value / 100 <= HIGHEST_RATE]
    large = [each for each in bare if abs(each.value) > LARGEST_FRACTION]
    if large and (4 * len(large) < len(bare) or max(abs(each.value) for each in large) < SMALLEST_PERCENT):
        problem = f"rate {quoted(large[0].text)} leaves it unclear whether the rates are percent or fractions"
        advice = "write each with a % sign, or name the column rate_percent if all are percent"
        raise rows.table.error(rows.line(large[0].row), f"{problem}; {advice}")
    if bare:
        example = (large or bare)[0]
        unit, percent = ("percent", example.value) if large else ("fractions", 100 * example.value)
        rows.note(f"the rates are taken as {unit}, so {example.text} is {percent:.6g} % a year, continuous.")
    return bool(large)


def _without_strays(rows: Rows, curve: list[_Point]) -> list[_Point]:
    """Leaves out a 0.045 among rates like 4.5, which would be read as a hundredth of its neighbours."""
    kept = []
    for point in curve:
        near = [x.value for x in curve if x is not point and abs(x.years - point.years) <= 1]
        is_stray = near and all(x >= 0.01 and 0.7 < 100 * point.value / x < 1.4 for x in near)
        if is_stray and not point.text.endswith("%"):
            problem = f"rate {quoted(point.text)} looks like a fraction among percent"
            rows.flag(point.row, f"{problem}; the row is left out")
        else:
            kept.append(point)
    return kept
