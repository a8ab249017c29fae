"""What a table's title rows and file name say."""

import re
from itertools import pairwise
from pathlib import PurePath

from volstream.market.conventions import Conventions
from volstream.market.files.stamps import Stamp, parse_stamp
from volstream.market.files.table import Table

_NSE_NAME = re.compile(r"option-chain-(?:ED|equity-derivatives)-(.+?)-(\d\d-[a-z]{3}-\d{4})", re.IGNORECASE)
_OPTIONS_DX_NAME = re.compile(r"([a-z.]{1,6})_(?:eod|\d\dx\d\d)_\d{4}", re.IGNORECASE)
_ALSO_WORDS = frozenset(
    re.findall(
        r"\w+",
        "AGG ALL APP CAT CBOE COIN COST DASH DOW FAST FIS GOLD GRAB HAL ICE ITW KEY LOW MAR META NET NOW "
        "OPEN PATH RUN SNAP SOL SPOT TEAM TIP WELL",
    )
)


def thinkorswim_title(table: Table) -> tuple[str, Stamp | None] | None:
    """The underlying and the time of the export."""
    for cells in table.titles:
        if match := re.match(
            r"stock quote and option quote for (\S+) on (.+)", " ".join(cells), re.IGNORECASE
        ):
            return match[1], parse_stamp(match[2], day_first=False) or parse_stamp(match[2], day_first=True)
    return None


def thinkorswim_spot(table: Table) -> float | None:
    """From the small table of the underlying's own quote."""
    for headers, cells in pairwise(table.titles):
        text = dict(zip(headers, cells, strict=False)).get("LAST", "")
        if re.fullmatch(r"\d{1,3}(,?\d{3})*(\.\d+)?", text):
            return float(text.replace(",", ""))
    return None


def cboe_time(table: Table) -> Stamp | None:
    """The time of the download, in the browser's language. Its commas are not always quoted."""
    for cells in reversed(table.titles):
        for count in (1, 2, 3):
            stamp = parse_stamp(" ".join(cells[:count]), day_first=False)
            if stamp and stamp.clock:
                return stamp
    return None


def cboe_spot(table: Table) -> float | None:
    for cells in table.titles:
        for cell in cells[1:]:
            bare = cell == cells[1] and cells[0].endswith(")")  # before 2021: SPX (S&P 500 INDEX),1290.59
            match = re.fullmatch(r"(last:\s*)?(\d{1,9}(?:[.,]\d+)?)", cell, re.IGNORECASE)
            if match and (match[1] or bare):
                return float(match[2].replace(",", "."))
    return None


def cboe_lists_an_index(table: Table) -> bool:
    return any(re.match(r"\^|.*\bindex\)?$", cells[0], re.IGNORECASE) for cells in table.titles if cells)


def underlying_in_name(table: Table, conventions: Conventions) -> str | None:
    """By a vendor's pattern of names, or else the one known root that the name holds."""
    name = PurePath(table.name).name
    if match := _NSE_NAME.search(name) or _OPTIONS_DX_NAME.match(name):
        return match[1].upper()
    words = [word for word in re.findall(r"[A-Za-z]{3,}", name) if word.upper() not in _ALSO_WORDS]
    found = {known.underlying: word.upper() for word in words if (known := conventions.find(word))}
    return found.popitem()[1] if len(found) == 1 else None


def expiry_in_name(table: Table) -> Stamp | None:
    match = _NSE_NAME.search(PurePath(table.name).name)
    return parse_stamp(match[2], day_first=True) if match else None
