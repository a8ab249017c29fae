"""Files of reference data, each table known by its header."""

import os
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

from volstream.errors import InputError
from volstream.market.conventions import Conventions, load_conventions
from volstream.market.files.decode import open_tables
from volstream.market.files.options import ReadOptions
from volstream.market.files.synonyms import key_of
from volstream.market.files.table import Table
from volstream.market.files.wording import listed
from volstream.market.reference.rates import Curves, published_series, tenor_years
from volstream.market.reference.rows import Rows, first_column
from volstream.market.reference.schedules import Schedules, read_dividends, read_events
from volstream.market.reference.values import WHOLE_MARKET, ExDate, Financing, Reference, ScheduledEvent

# Headers as `key_of` spells them, from the most telling to the least.
_EX_DATES = "exdate exdividenddate exdivdate exdividend exeffdate dividendexdate exday"
_DATES = "date observationdate eventdate earningsdate reportdate asofdate asof curvedate day datum"
_HEADERS = {
    "underlying": "underlying underlyingsymbol ticker symbol actsymbol stock root",
    "amount": "amount cashamount dividendamount dividend dividends",
    "when": "when timing time timeofday hour",
    "name": "name event eventname",
    "tenor": "tenor term years tenoryears maturity",
    "rate": "rate ratepercent ratepct zerorate yield interestrate",
    "currency": "currency ccy",
}
_EXPECTED = (
    "the Treasury's or FRED's yields as downloaded, date,tenor,rate for rates, underlying,ex_date,amount for "
    "dividends, or underlying,date,when for events"
)


class _Layout(NamedTuple):
    kind: Literal["dividends", "events", "rates", "published"]
    columns: dict[Hashable, int]  # by field; a column of one tenor's rates, by its own position


def read_reference(*paths: Any, options: ReadOptions | None = None) -> Reference:
    """Rate curves, dividends and events, from files or frames. A later one overrides an earlier.

    A bad row is left out, and named in the result's `notes`. Of the `options`, `day_order` and `decimal`
    settle what a table leaves in doubt, and `conventions` and `market` give each underlying its currency.
    """
    options = options or ReadOptions()
    conventions = load_conventions(options.conventions)
    curves, dividends, events = Curves(), Schedules[ExDate](), Schedules[ScheduledEvent]()
    notes: list[str] = []
    origins = [each for path in paths for each in (path if isinstance(path, list | tuple) else [path])]
    for origin in origins:
        if not isinstance(origin, str | os.PathLike) and not hasattr(origin, "columns"):
            raise InputError(f"give reference data as a path or a frame, not {type(origin).__name__}")
        for table, _ in open_tables(origin, ReadOptions(), _score):
            kind, columns = _layout(table.headers) or _refuse(table)
            rows, by_tenor = Rows(table, columns, options), [x for x in columns if isinstance(x, int)]
            if kind == "dividends":
                dividends.add(rows, read_dividends(rows, conventions))
            elif kind == "events":
                events.add(rows, read_events(rows, conventions))
            elif kind == "published":
                series = ((each, published_series(rows.header(each))) for each in by_tenor)
                curves.add_published(rows, {each: found for each, found in series if found})
            else:
                curves.add_own(rows, {x: tenor_years(rows.header(x)) for x in by_tenor} or {"rate": None})
            notes += rows.notes()
    # An amount of zero cancels a dividend that an earlier table gave.
    paid = {name: tuple(x for x in each if x.amount != 0) for name, each in dividends.result().items()}
    financing = _currencies(conventions, options.market)
    return Reference(curves.result(), paid, events.result(), notes=tuple(notes), financing=financing)


def _layout(headers: Sequence[str]) -> _Layout | None:
    keys = [key_of(header) for header in headers]
    found = {field: first_column(keys, names) for field, names in _HEADERS.items()}
    ex_date = first_column(keys, _EX_DATES)
    if (day := first_column(keys, _DATES) if ex_date is None else ex_date) is None:
        return None

    def columns(*fields: str) -> dict[Hashable, int]:
        return {"date": day} | {field: place for field in fields if (place := found[field]) is not None}

    def has(*fields: str) -> bool:
        return all(found[field] is not None for field in fields)

    if has("underlying") and (ex_date is not None or has("amount")):
        return _Layout("dividends", columns("underlying", "amount"))
    if has("underlying", "when"):
        return _Layout("events", columns("underlying", "when", "name"))
    if has("tenor", "rate"):
        return _Layout("rates", columns("tenor", "rate", "currency"))
    if not has("currency") and (places := [i for i, each in enumerate(headers) if published_series(each)]):
        return _Layout("published", columns() | {place: place for place in places})
    # A bare number is no header: a row of data would pass for one.
    if places := [i for i, each in enumerate(headers) if each[-1:].isalpha() and tenor_years(each)]:
        return _Layout("rates", columns("currency") | {place: place for place in places})
    return None


def _score(headers: Sequence[str]) -> int:
    """The same for every kind, so that a workbook may have a sheet of each."""
    return int(_layout(headers) is not None)


def _refuse(table: Table) -> _Layout:
    found = listed(header for header in table.headers if header)
    raise InputError(f"{table.name} is not reference data: its columns are {found}. Give {_EXPECTED}")


def _currencies(conventions: Conventions, market: str | None) -> dict[str, Financing]:
    """Where the user says more than the shipped conventions do."""
    shipped = load_conventions().roots
    own = [each for root, each in conventions.roots.items() if each is not shipped.get(root)]
    own += [conventions.of_market(market, WHOLE_MARKET)] if market else []
    return {each.underlying: Financing(each.strike_currency) for each in own}
