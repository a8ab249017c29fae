"""Which column of a table holds what: by its header, checked against its first values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from volstream.errors import InputError
from volstream.market.files import titles
from volstream.market.files.cells import ABSENT
from volstream.market.files.formats import OTHER, THINKORSWIM, Format, recognise
from volstream.market.files.options import ReadOptions
from volstream.market.files.stamps import Stamp, parse_stamp
from volstream.market.files.symbols import UNKNOWN, Scheme, are_contracts, scheme_of
from volstream.market.files.synonyms import (
    AMERICAN,
    FLAGS,
    RIGHTS,
    STATES,
    SYNONYMS,
    field_of,
    key_of,
    side_of,
)
from volstream.market.files.table import HeaderScore, Table
from volstream.market.files.wording import listed, quoted

# No quote depends on these fields, so a fault in them drops no row and refuses no file.
DISPENSABLE = ("open_interest", "last_trade", "vol", "delta", "multiplier")
_MOST_HEADERS = 40
_OF_A_DATE = "date|time|asof|day|dt$"
_OF_ANOTHER_DATE = (
    "last|exp|^ex|div|earn|settle|matur|deliv|list|next|prev|start|end|first|activ|open|close|days|to"
)


@dataclass(frozen=True, slots=True)
class Side:
    """The columns that give one contract of each row. A side-by-side table has two."""

    is_call: bool | None
    columns: dict[str, int]


@dataclass(frozen=True, slots=True)
class Layout:
    format: Format
    sides: tuple[Side, ...]
    scheme: Scheme | None

    def has(self, field: str) -> bool:
        return field in self.sides[0].columns


def header_score(named: Mapping[str, str]) -> HeaderScore:
    keys = set(map(key_of, named.values()))

    def is_header(cell: str) -> bool:
        # Most cells are numbers or dates, and no known header opens with a digit.
        is_known = not cell.lstrip("-")[:1].isdigit() and field_of(side_of(cell)[1])
        return bool(is_known or (keys and key_of(cell) in keys))

    def score(cells: Sequence[str]) -> int:
        """A title may hold the words of a header too, but each beside its number: Bid,52.10,Ask,52.12."""
        known = [is_header(cell) for cell in cells]
        if not any(known):
            return 0
        found = {cell for cell, is_known in zip(cells, known, strict=True) if is_known}
        labelled = sum(
            is_known and _is_number(after) for is_known, after in zip(known, cells[1:], strict=False)
        )
        return max(len(found) - labelled, 1)

    return score


def find_layout(table: Table, options: ReadOptions) -> Layout:
    named = options.columns  # from a field, such as `bid` or `call_bid`, to the header that the user gave it
    renamed = {key_of(header): field for field, header in named.items()}
    form = THINKORSWIM if titles.thinkorswim_title(table) else recognise([*table.headers])
    if form is OTHER:
        form = recognise([renamed.get(key_of(header), header) for header in table.headers])
    elif form.before_close and "1545" not in named.get("bid", "1545"):
        closing = {
            field: (name,) for field, names in SYNONYMS.items() for name in names if name.endswith(" eod")
        }
        form = replace(form, before_close=timedelta(), prefers=closing)
    parts = [side_of(header) for header in table.headers]
    given = _given(table, named)
    for (is_call, field), position in given.items():
        parts[position] = (is_call, f"given {field}")
    symbols = _candidates(table, parts, form, "symbol")
    scheme = (scheme_of(table.sample[symbols[0]]) or UNKNOWN) if symbols else None
    if scheme and scheme.market in ("deribit", "futures"):  # their underlying is the expiry's future
        parts = [(side, "forwardprice" if key == "underlyingprice" else key) for side, key in parts]
    _find_quote_date(table, parts, form)
    bids = _candidates(table, parts, form, "bid") or _candidates(table, parts, form, "ask")
    is_long = len(bids) < 2 or (_candidates(table, parts, form, "right") and parts[bids[0]][0] is None)
    sides = tuple(_side(table, parts, form, is_call) for is_call in ([None] if is_long else [True, False]))
    if is_long and bids:
        sides = (Side(parts[bids[0]][0], sides[0].columns),)
    if scheme is UNKNOWN and {"underlying", "root"} & sides[0].columns.keys():
        scheme = None
    layout = Layout(form, sides, scheme)
    _require(table, layout, options)
    return layout


def _find_quote_date(table: Table, parts: list[tuple[bool | None, str]], form: Format) -> None:
    """Under a header that is not known, one date that no trade follows is the date of the quotes."""
    if any(_candidates(table, parts, form, field) for field in ("time", "date")):
        return
    trades = [text for at in _candidates(table, parts, form, "last_trade") for text in table.sample[at]]
    found = []
    for at, (_, key) in enumerate(parts):
        values = set(table.sample[at])
        if field_of(key) or not values or not re.search(_OF_A_DATE, key) or re.search(_OF_ANOTHER_DATE, key):
            continue
        days = {stamp and stamp.day for text in values for stamp in [_any_stamp(text)]}
        if len(days) == 1 and (day := days.pop()):
            clear = (
                stamp for text in trades if (stamp := parse_stamp(text, False)) == parse_stamp(text, True)
            )
            if not any(stamp and (stamp.day - day).days > 1 for stamp in clear):
                found.append(at)
    if len(found) == 1:
        parts[found[0]] = (None, "given date")
        header = quoted(table.headers[found[0]])
        table.notes.append(
            f"The column {header} is taken for the quote date; --column date=HEADER names another."
        )


def _given(table: Table, named: Mapping[str, str]) -> dict[tuple[bool | None, str], int]:
    given = {}
    for name, header in named.items():
        side, _, rest = name.partition("_")
        is_call, field = (side == "call", rest) if side in ("call", "put") else (None, name)
        if field not in SYNONYMS:
            raise InputError(f"--column {quoted(name)} is not a field; choose from {', '.join(SYNONYMS)}")
        exact = [at for at, each in enumerate(table.headers) if each == header]
        alike = [at for at, each in enumerate(table.headers) if key_of(each) == key_of(header)]
        if not exact + alike:
            raise InputError(f"{table.name} has no column {quoted(header)}; it has {listed(table.headers)}")
        given[is_call, field] = (exact + alike)[0]
    return given


Parts = Sequence[tuple[bool | None, str]]


def _candidates(table: Table, parts: Parts, form: Format, field: str) -> list[int]:
    """The columns with the field's best header."""
    if given := [at for at, (_, key) in enumerate(parts) if key == f"given {field}"]:
        return given
    fits = _CHECKS.get(field, lambda _: True)
    for name in (*form.prefers.get(field, ()), *SYNONYMS[field]):
        found = [at for at, (_, key) in enumerate(parts) if key == key_of(name) and fits(table.sample[at])]
        if found:
            return found
    if field == "symbol":  # Cboe heads its symbols "Calls" and "Puts"
        return [
            at for at, (_, key) in enumerate(parts) if key in ("calls", "puts") and fits(table.sample[at])
        ]
    return []


def _side(table: Table, parts: Parts, form: Format, is_call: bool | None) -> Side:
    """Of two columns with one header, the calls take the first, unless a "Puts" column precedes "Calls"."""
    keys = [key for _, key in parts]
    puts_first = "puts" in keys and "calls" in keys and keys.index("puts") < keys.index("calls")
    columns = {}
    for field in SYNONYMS:
        found = _candidates(table, parts, form, field)
        if is_call is not None:
            own = [at for at in found if parts[at][0] == is_call]
            found = own or [at for at in found if parts[at][0] is None]
        elif field in DISPENSABLE:
            found = [at for at in found if parts[at][0] is None] or found  # "COI" is the change in "OI"
        if len(found) > 1 and is_call is None and table.sample[found[0]] != table.sample[found[1]]:
            if field in DISPENSABLE:
                continue
            problem = f"two columns are headed {quoted(table.headers[found[0]])}"
            raise InputError(f"{table.name}: {problem}; rename one, or give --column {field}=HEADER")
        if found:
            columns[field] = found[0] if is_call is None or is_call != puts_first else found[-1]
    if is_call is not None:
        columns.pop("right", None)
    if columns.get("spot") in (columns.get("forward"), columns.get("underlying")):
        columns.pop("spot", None)
    return Side(is_call, columns)


def _require(table: Table, layout: Layout, options: ReadOptions) -> None:
    """One message names all that is missing."""
    if layout.has("bid") and not any(table.sample):
        raise InputError(f"{table.name} has a header but no rows")
    known = set.intersection(*({*side.columns} for side in layout.sides))
    known |= layout.scheme.fields if layout.scheme else set()
    known |= {"right"} if layout.sides[0].is_call is not None else set()
    known |= {"expiry"} if options.expiry or titles.expiry_in_name(table) else set()
    if not (
        missing := [field for field in ("bid", "ask", "strike", "right", "expiry") if field not in known]
    ):
        return
    lacks = [f"no {field} column" for field in missing]
    names = " and ".join(filter(None, [", ".join(lacks[:-1]), lacks[-1]]))
    advice = f"name {'it' if len(missing) == 1 else 'them'} with "
    advice += " ".join(f"--column {field}=HEADER" for field in missing)
    if "expiry" in missing:
        advice += ", or give the date with --expiry"
        if layout.scheme and layout.scheme.market == "futures":
            advice += ". CME's names hold no day, so keep a file named *definition* in the same folder"
    if not known & {"time", "date", "last_trade"} and not (options.as_of or table.titles or "vol" in known):
        advice += ". It states no quote time either: give --as-of, or --column time=HEADER"
    encoding = "".join(f". {note.rstrip('.')}" for note in table.notes if "--encoding" in note)
    raise InputError(
        f"{table.name} has {names} that is recognised; {advice}. "
        f"Its headers are {listed(filter(None, table.headers), _MOST_HEADERS)}{encoding}"
    )


def _mostly(test: Callable[[str], object]) -> Callable[[Sequence[str]], bool]:
    return lambda sample: sum(bool(test(value)) for value in sample[:20]) > min(len(sample), 20) / 3


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[$€£₹]?[\d\s.,'\u2019]+([eE][+-]?\d+)?\s?[$€£₹]?", text) is not None


def _any_stamp(text: str) -> Stamp | None:
    return parse_stamp(text, False) or parse_stamp(text, True)


def _is_time(text: str) -> bool:
    return bool(_any_stamp(text) or is_clock(text))


def is_clock(text: str) -> bool:
    return re.fullmatch(r"\d\d?:\d\d(:[\d.]+)?( ?[A-Za-z]+){0,2}([+-][\d:]+)?", text) is not None


def _holds_times(sample: Sequence[str]) -> bool:
    return _mostly(_is_time)([text for text in sample[:60] if text.lower() not in ABSENT])


def _names_contracts(sample: Sequence[str]) -> bool:
    return are_contracts(sample) or scheme_of(sample) is not None


def _names_underlyings(sample: Sequence[str]) -> bool:
    """Not contract symbols, and not prices. Whole numbers are tickers in Asia, and OptionMetrics' names."""
    are_prices = _mostly(_is_number)(sample) and not all(map(str.isdigit, sample))
    return bool(sample) and not are_prices and not _names_contracts(sample)


# Headers such as "symbol", "underlying" and "type" mean different things to different vendors.
_CHECKS: dict[str, Callable[[Sequence[str]], bool]] = {
    "time": _holds_times,
    "date": _holds_times,
    "last_trade": lambda sample: not sample or any(map(_is_time, sample[:20])),
    "underlying": _names_underlyings,
    "root": _names_underlyings,
    "symbol": _names_contracts,
    "right": _mostly(lambda text: text.lower() in RIGHTS),
    "exercise": lambda sample: not sample or _mostly(lambda text: text.lower() in AMERICAN)(sample),
    "morning": _mostly(lambda text: text.lower() in FLAGS),
    "spot": lambda sample: not sample or _mostly(_is_number)(sample),
    "state": _mostly(lambda text: text.lower() in STATES),
    "multiplier": _mostly(_is_number),
    "sizes": _mostly(lambda text: "x" in text.lower()),
}
