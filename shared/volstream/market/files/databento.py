"""Databento's records, as DBN or as text, and the definitions that CME's option names need."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import IO, Any

import polars as pl

from volstream.errors import InputError
from volstream.market.files.sources import MIB
from volstream.market.files.symbols import scheme_of
from volstream.market.files.synonyms import key_of
from volstream.market.files.table import Batch, Table
from volstream.market.files.wording import printable

_BILLION = 1e9
_ABSENT = 9e18  # the largest integer, even after a spreadsheet has rounded it
_LEAST_INTEGER_PRICE = 1e6
_PRICES = ("bid_px_00", "ask_px_00")
_QUOTE = ("ts_recv", "instrument_id", *_PRICES, "bid_sz_00", "ask_sz_00")
_DEFINITION = ("instrument_id", "raw_symbol", "instrument_class", "expiration", "strike_price", "cfi")
_JOINED = ("symbol", "expiration", "strike_price", "exercise")
_SPELLINGS = {key_of(header): header for header in (*_QUOTE, *_DEFINITION, "symbol")}
_GROUPED = r"^\d{1,3}([,.\s']\d{3}){2,}$"  # a spreadsheet has put marks between the thousands
_MOST_DEFINITIONS = 5_000_000
_DAY_NANOS = 86_400 * 10**9


def dbn_text(name: str, stream: IO[bytes], definitions: bool) -> Iterator[str]:
    """As CSV: the quotes with their symbols, or else the definitions."""
    import databento_dbn as dbn

    decoder, names, header = dbn.DBNDecoder(), _Names(), None
    try:
        while piece := stream.read(2 * MIB):
            decoder.write(piece)
            lines = []
            for record in decoder.decode():
                if isinstance(record, dbn.Metadata):
                    names.mappings(record.mappings)
                    definitions |= record.schema == dbn.Schema.DEFINITION
                    header = _DEFINITION if definitions else (*_QUOTE, "symbol")
                    lines.append(",".join(header))
                elif isinstance(record, dbn.SymbolMappingMsg):
                    names.current[record.instrument_id] = record.stype_out_symbol
                elif definitions and isinstance(record, dbn.InstrumentDefMsg):
                    lines.append(",".join(str(getattr(record, field)) for field in _DEFINITION))
                elif not definitions and hasattr(record, "levels"):
                    lines.append(_quote_line(record, names))
            yield "\n".join(lines) + "\n"
    except (dbn.DBNError, ValueError) as error:
        raise InputError(f"{name} cannot be read as DBN: {printable(error, 200)}") from None
    if header is None or decoder.buffer():
        raise InputError(f"{name} is cut short in the middle of a DBN record")


class _Names:
    """An instrument's number may be given to another on a later day."""

    def __init__(self) -> None:
        self.current: dict[int, str] = {}
        self._spans: dict[int, list[tuple[date, date, str]]] = {}

    def mappings(self, mappings: dict[str, list[Any]]) -> None:
        for name, spans in mappings.items():
            for span in spans:
                number, symbol = (name, span["symbol"]) if name.isdigit() else (span["symbol"], name)
                if number.isdigit():
                    self._spans.setdefault(int(number), []).append(
                        (span["start_date"], span["end_date"], symbol)
                    )

    def of(self, number: int, nanos: int) -> str:
        if number in self.current:
            return self.current[number]
        spans = self._spans.get(number, [])
        if len(spans) > 1:
            day = date(1970, 1, 1) + timedelta(days=nanos // _DAY_NANOS)
            spans = [span for span in spans if span[0] <= day < span[1]]
        return spans[0][2] if spans else ""


def _quote_line(record: Any, names: _Names) -> str:
    best, number, time = record.levels[0], record.instrument_id, record.ts_recv
    return f"{time},{number},{best.bid_px},{best.ask_px},{best.bid_sz},{best.ask_sz},{names.of(number, time)}"


def holds_definitions(table: Table) -> bool:
    headers = _own_headers(table)
    return set(_DEFINITION) <= set(headers) and _PRICES[0] not in headers


def _own_headers(table: Table) -> list[str]:
    """As Databento spells them, however they were saved."""
    return [_SPELLINGS.get(key_of(header), header) for header in table.headers]


def read_definitions(tables: Iterator[Table]) -> pl.DataFrame:
    """One row for each call and put. Futures and spreads are left out."""
    known = pl.DataFrame(schema=dict.fromkeys(("instrument_id", *_JOINED), pl.String))
    for table in filter(holds_definitions, tables):
        table = replace(table, headers=_own_headers(table))
        places = [table.headers.index(header) for header in _DEFINITION]
        unit = _unit(table, ["strike_price"])
        for batch in table.batches(sorted(places)):
            cells = {
                name: batch.cells[at].cast(pl.String) for name, at in zip(_DEFINITION, places, strict=True)
            }
            cells["strike_price"] = _in_points(cells["strike_price"], unit).cast(pl.String)
            options = pl.DataFrame(cells).filter(pl.col("instrument_class").is_in(["C", "P"]))
            options = options.with_columns(
                symbol="raw_symbol", exercise=pl.col("cfi").str.extract("^O.([AE])")
            )
            known = pl.concat([known, options.select(known.columns)])
            known = known.unique(["instrument_id", "symbol"], keep="last", maintain_order=True)
            if known.height > _MOST_DEFINITIONS:
                raise InputError(f"{table.name} passes the limit of {_MOST_DEFINITIONS:,} definitions")
    return known


def as_quotes(table: Table, definitions: Callable[[bool], pl.DataFrame]) -> Table:
    """With prices in points, absent sides empty, and the terms of contracts whose names lack them."""
    headers, sample = _own_headers(table), list(table.sample)
    if not set(_PRICES) <= set(headers):
        return table
    table = replace(table, headers=[*headers])
    unit, width = _unit(table, _PRICES), len(headers)
    key = "symbol" if "symbol" in headers and sample[headers.index("symbol")] else "instrument_id"
    scheme = scheme_of(sample[headers.index(key)]) if key == "symbol" else None
    known = None
    if key in headers and not (scheme and scheme.day) and not {"expiration", "expiry"} & set(headers):
        # A number means another contract on another day, so only a name may be looked up in files not given.
        known = definitions(key == "symbol" and scheme is not None).unique(
            key, keep="last", maintain_order=True
        )
    if known is not None and len(known):
        headers = [f"{header} as given" if header in _JOINED else header for header in headers] + [*_JOINED]
        table.notes.append("Expiries, strikes and exercise styles come from the contracts' definitions.")
        sample += [known[name].drop_nulls().head(20).to_list() for name in _JOINED]
    else:
        known = None
    if unit > 1 and table.container != "DBN":
        table.notes.append("Prices are in billionths, and were divided by 1e9.")

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        own = {at for at in columns if at < width} | (
            {table.headers.index(key)} if known is not None else set()
        )
        for batch in table.batches(sorted(own)):
            cells = {
                at: _in_points(c, unit) if headers[at] in _PRICES else c for at, c in batch.cells.items()
            }
            if known is not None:
                keys = cells[table.headers.index(key)].cast(pl.String).str.replace(r"\.0$", "").to_frame(key)
                terms = keys.join(known, on=key, how="left", maintain_order="left")
                cells |= {width + at: terms[name] for at, name in enumerate(_JOINED)}
            yield replace(batch, cells=cells)

    return replace(table, headers=headers, sample=sample, batches=batches)


def _unit(table: Table, headers: Sequence[str]) -> float:
    """The same header holds integers or decimals, as the download asked."""
    texts = [text for header in headers for text in table.sample[table.headers.index(header)]]
    texts = [re.sub(r"\D", "", text) if re.match(_GROUPED, text) else text for text in texts]
    values = [float(text) for text in texts if re.fullmatch(r"\d+(\.\d*)?([eE]\+?\d+)?", text)]
    stated = [value for value in values if 0 < value < _ABSENT]
    return _BILLION if values and min(stated, default=_ABSENT) >= _LEAST_INTEGER_PRICE / 10 else 1


def _in_points(cells: pl.Series, unit: float) -> pl.Series:
    if cells.dtype == pl.String and (is_grouped := cells.str.contains(_GROUPED).fill_null(False)).any():
        cells = cells.str.replace_all(r"\D", "").zip_with(is_grouped, cells)
    values = cells.cast(pl.Float64, strict=False)
    points = pl.Series(values.to_numpy() / unit, nan_to_null=True).set(values.fill_null(0) > _ABSENT, None)
    if values.null_count() == cells.null_count():
        return points
    if unit == 1:  # decimal commas, perhaps
        return cells
    return points.cast(pl.String).zip_with(values.is_not_null(), cells.cast(pl.String))  # to be named as bad
