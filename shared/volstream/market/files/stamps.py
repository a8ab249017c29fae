"""Dates and times as people and programs write them."""

# ruff: noqa: RUF001 (the Cyrillic letters are meant)
import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from volstream.market.files.synonyms import folded

FIRST_YEAR, LAST_YEAR = 1900, 2199

# The starts of each month's name, without accents, in the languages of Europe, Turkey and Indonesia.
_MONTH_STEMS = (
    "jan ene gen ian sty led oca tammi янв січ",
    "feb fev lut uno sub helmi фев лют",
    "mar mrz mrt maa maer bre maalis мар бер",
    "apr avr abr kwi dub nis huhti апр кві",
    "may mai mag mei maj kve touko маи мая тра",
    "jun juin giu iun cze cervn cerven haz kesa июн чер",
    "jul juil lug iul lip cervenc cervenec tem heina июл лип",
    "aug aou ago agu sie srp elo авг сер",
    "sep set wrz zar eyl syys сен вер",
    "oct okt out ott paz rij eki loka окт жов",
    "nov noi lis kas marras ноя лис",
    "dec dez dic des gru pro ara joulu дек гру",
)
_MONTHS = {stem: month for month, stems in enumerate(_MONTH_STEMS, 1) for stem in stems.split()}
_ZONES: dict[str, tzinfo] = {
    name: timezone(timedelta(hours=hours))
    for names, hours in (
        ("z utc gmt", 0),
        ("bst cet", 1),
        ("cest", 2),
        ("ist", 5.5),
        ("edt hae", -4),
        ("est hne cdt", -5),
        ("cst mdt", -6),
        ("mst pdt", -7),
        ("pst", -8),
    )
    for name in names.split()
} | {"et": ZoneInfo("America/New_York"), "ct": ZoneInfo("America/Chicago")}

_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBER = re.compile(r"\d{5,19}(\.\d*)?|\d\.\d{7,17}e\+?\d\d?")
_GROUPED = re.compile(r"\d{1,3}([,. ]\d{3}){2,}")  # a spreadsheet took the date for an amount
# A code page that lacks the true minus sign leaves a question mark in its place.
_OFFSET = re.compile(r"(?:gmt|utc) ?([-+?\ufffd])(\d\d?)(?::?(\d\d))?")
_CLOCK = re.compile(
    r"(\d\d?)(?::| h )(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?: ?([ap])\.? ?m\b\.?)?(?: ?([+-])(\d\d):?(\d\d)?$)?"
)
_DOTTED_CLOCK = re.compile(r"(?<=\d{4})(\D+\d\d?)\.(\d\d)\b(?!\.)")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


class Stamp(NamedTuple):
    """As much of an instant as its text states."""

    day: date
    clock: time | None = None
    zone: tzinfo | None = None

    def instant(self, default_zone: tzinfo) -> datetime:
        return datetime.combine(self.day, self.clock or time(), self.zone or default_zone)


def parse_stamp(text: str, day_first: bool) -> Stamp | None:
    """`day_first` matters only to a date like 01/02/2024."""
    if len(text) > 100:
        return None
    try:
        stamp = _parse(text.strip(), day_first)
    except (ValueError, OverflowError):
        return None
    return stamp if stamp and FIRST_YEAR <= stamp.day.year <= LAST_YEAR else None


def _parse(text: str, day_first: bool) -> Stamp | None:
    if _ISO.match(text):
        if len(text) == 10:
            return Stamp(date.fromisoformat(text))
        if text[10] in "T ":
            with suppress(ValueError):
                instant = datetime.fromisoformat(text)
                return Stamp(instant.date(), instant.time(), instant.tzinfo)
        text = f"{text[:10]} {text[10:].lstrip('Tt_')}"
    text = " ".join(folded(text).replace("\u2212", "-").replace("\u2013", "-").split())
    if _GROUPED.fullmatch(text):
        text = re.sub(r"\D", "", text)
    if _NUMBER.fullmatch(text):
        return _from_number(float(text) if "." in text or "e" in text else int(text))
    if compact := re.fullmatch(r"(\d{8})[t_ -](\d{6}z?)", text):
        instant = datetime.fromisoformat(f"{compact[1]}T{compact[2].upper()}")
        return Stamp(instant.date(), instant.time(), instant.tzinfo)
    text, clock, zone = _take_clock(text)
    day = _day(text, day_first)
    return Stamp(day, clock, zone if clock else None) if day else None


def _from_number(number: float) -> Stamp | None:
    """A spreadsheet's serial day, YYYYMMDD with or without HHMMSS, or Unix time in any usual unit."""
    if number < 110_000:
        instant = _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
        return Stamp(instant.date(), instant.time() if number % 1 else None)
    if number < 1e8:
        return Stamp(date.fromisoformat(f"{number:.0f}"))
    if 1.9e13 < number < 2.2e13:
        instant = datetime.strptime(f"{number:.0f}", "%Y%m%d%H%M%S")
        return Stamp(instant.date(), instant.time())
    per_second = next((unit for unit in (1, 10**3, 10**6, 10**9) if 3e8 < number / unit < 8e9), None)
    if per_second is None:
        return None
    instant = datetime(1970, 1, 1) + timedelta(microseconds=number * 10**6 // per_second)
    return Stamp(instant.date(), instant.time(), UTC)


def _take_clock(text: str) -> tuple[str, time | None, tzinfo | None]:
    zone: tzinfo | None = None
    if offset := _OFFSET.search(text):
        zone, text = _offset(*offset.groups()), text.replace(offset[0], " ")
    if ":" not in text:
        text = _DOTTED_CLOCK.sub(r"\1:\2", text)
    match = _CLOCK.search(text)
    if match is None:
        return text, None, zone
    hour, half = int(match[1]), match[5]
    if re.search("下午|午後|오후", text):
        half = "p"
    if half:
        hour = hour % 12 + 12 * (half == "p")
    clock = time(hour, int(match[2]), int(match[3] or 0), int((match[4] or "").ljust(6, "0")[:6]))
    if match[6]:
        zone = _offset(match[6], match[7], match[8])
    text = f"{text[: match.start()]} {text[match.end() :]}"
    return text, clock, zone or next((_ZONES[w] for w in re.findall("[a-z]+", text) if w in _ZONES), None)


def _offset(sign: str, hours: str, minutes: str | None) -> tzinfo:
    return timezone((1 if sign == "+" else -1) * timedelta(hours=int(hours), minutes=int(minutes or 0)))


def _day(text: str, day_first: bool) -> date | None:
    numbers = re.findall(r"[0-9]+", text)
    # A weekday comes before the month, and may look like one: "mar" is Tuesday in three languages.
    month = next(filter(None, map(_month, reversed(re.findall(r"[^\W\d_]{3,}", text)))), None)
    if month and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else reversed(numbers)
        return date(_year(year), month, int(day))
    if len(numbers) == 1 and len(numbers[0]) == 8 and text.strip() == numbers[0]:
        return date.fromisoformat(numbers[0])
    if len(numbers) != 3 or re.search(r"\d[^\W\d_年月日년월일г]+\d", text):
        return None
    first, second, third = numbers
    if len(first) == 4:
        return date(int(first), int(second), int(third))
    if day_first:
        first, second = second, first
    return date(_year(third), int(first), int(second))


def _month(word: str) -> int | None:
    return next((_MONTHS[word[:size]] for size in range(8, 2, -1) if word[:size] in _MONTHS), None)


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else int(digits) + (2000 if int(digits) < 69 else 1900)
