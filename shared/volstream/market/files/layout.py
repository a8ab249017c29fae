"""Which column of a table holds what: by its header, checked against its first values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from volstream.errors import InputError
from volstream.market.files.formats import OTHER, Format, recognise
from volstream.market.files.stamps import parse_stamp
from volstream.market.files.symbols import Scheme, scheme_of
from volstream.market.files.synonyms import AMERICAN, FLAGS, RIGHTS, SYNONYMS, field_of, key_of, side_of
from volstream.market.files.table import HeaderScore, Table
from volstream.market.files.wording import listed, quoted

# No quote depends on these fields, so a fault in them drops no row and refuses no file.
DISPENSABLE = ("open_interest", "last_trade")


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

    return lambda cells: sum(map(is_header, set(cells)))


def find_layout(table: Table, named: Mapping[str, str]) -> Layout:
    """`named` maps a field, such as `bid` or `call_bid`, to the header that the user gave it."""
    renamed = {key_of(header): field for field, header in named.items()}
    form = recognise([*table.headers])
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
    bids = _candidates(table, parts, form, "bid") or _candidates(table, parts, form, "ask")
    is_long = len(bids) < 2 or (_candidates(table, parts, form, "right") and parts[bids[0]][0] is None)
    sides = tuple(_side(table, parts, form, is_call) for is_call in ([None] if is_long else [True, False]))
    if is_long and bids:
        sides = (Side(parts[bids[0]][0], sides[0].columns),)
    symbols = sides[0].columns.get("symbol")
    layout = Layout(form, sides, None if symbols is None else scheme_of(table.sample[symbols]))
    _require(table, layout)
    return layout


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


def _require(table: Table, layout: Layout) -> None:
    in_symbol = layout.scheme.fields if layout.scheme else ()
    if layout.has("bid") and not any(table.sample):
        raise InputError(f"{table.name} has a header but no rows")
    for side in layout.sides:
        known = {*side.columns, *in_symbol, *(["right"] if side.is_call is not None else [])}
        for field in ("bid", "ask", "strike", "right"):
            if field not in known:
                raise missing_column(table, field)


def missing_column(table: Table, field: str, alternative: str = "") -> InputError:
    return InputError(
        f"{table.name} has no {field} column that is recognised; name it with --column {field}=HEADER"
        f"{alternative}. Its headers are {listed(table.headers)}"
    )


def _mostly(test: Callable[[str], object]) -> Callable[[Sequence[str]], bool]:
    return lambda sample: sum(bool(test(value)) for value in sample[:20]) > min(len(sample), 20) / 3


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[$€£₹]?[\d\s.,'\u2019]+([eE][+-]?\d+)?\s?[$€£₹]?", text) is not None


def _is_time(text: str) -> bool:
    return bool(parse_stamp(text, True) or parse_stamp(text, False) or is_clock(text))


def is_clock(text: str) -> bool:
    return re.fullmatch(r"\d\d?:\d\d(:[\d.]+)?( ?[A-Za-z]+){0,2}([+-][\d:]+)?", text) is not None


def _names_underlyings(sample: Sequence[str]) -> bool:
    """Not contract symbols, and not prices. Whole numbers are tickers in Asia, and OptionMetrics' names."""
    are_prices = _mostly(_is_number)(sample) and not all(map(str.isdigit, sample))
    return bool(sample) and not are_prices and not scheme_of(sample)


# Headers such as "symbol", "underlying" and "type" mean different things to different vendors.
_CHECKS: dict[str, Callable[[Sequence[str]], bool]] = {
    "time": _mostly(_is_time),
    "date": _mostly(_is_time),
    "last_trade": lambda sample: not sample or any(map(_is_time, sample[:20])),
    "underlying": _names_underlyings,
    "root": _names_underlyings,
    "symbol": lambda sample: scheme_of(sample) is not None,
    "right": _mostly(lambda text: text.lower() in RIGHTS),
    "exercise": lambda sample: not sample or _mostly(lambda text: text.lower() in AMERICAN)(sample),
    "morning": _mostly(lambda text: text.lower() in FLAGS),
    "spot": lambda sample: not sample or _mostly(_is_number)(sample),
    "state": _mostly(lambda text: text.lower() in ("open", "closed")),
    "sizes": _mostly(lambda text: "x" in text.lower()),
}
