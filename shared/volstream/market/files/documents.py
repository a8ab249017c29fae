"""JSON to a table: every object that is a quote becomes a row, with what the objects around it say."""

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from volstream.errors import InputError
from volstream.market.files.frames import frame_table
from volstream.market.files.sources import LARGEST_DOCUMENT_BYTES, too_large
from volstream.market.files.synonyms import RIGHTS, field_of
from volstream.market.files.table import MOST_COLUMNS, Table

_INHERITED = {"time", "date", "underlying", "spot", "forward", "expiry", "strike", "right"}
_SPACE = re.compile(r"[\s\ufeff]*")

Record = dict[str, Any]


def is_json(start: str) -> bool:
    """OptionsDX's header opens with a bracket too."""
    return re.match(r"[\s\ufeff]*(\{|\[\s*[\[{\]])", start) is not None


def document_table(name: str, pieces: Iterator[str], named: set[str]) -> Table:
    """`named` holds keys that the user has given a meaning to."""
    parts, size = [], 0
    for piece in pieces:
        parts.append(piece)
        if (size := size + len(piece)) > LARGEST_DOCUMENT_BYTES:
            raise too_large(f"{name}, as JSON,", LARGEST_DOCUMENT_BYTES)
    records: list[Record] = []
    try:
        for document in _documents("".join(parts)):
            _collect(_by_rows(document), {}, records, named)
    except json.JSONDecodeError as error:
        raise InputError(f"{name} line {error.lineno} column {error.colno}: bad JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{name}: the JSON is nested too deeply, or holds a number too long") from None
    if not records:
        raise InputError(f"{name}: no object in the JSON has a bid or an ask; --column bid=KEY names one")
    keys = list({key: None for record in records for key in record})
    if len(keys) > MOST_COLUMNS:
        keys = [key for key in keys if field_of(key) or key in named][:MOST_COLUMNS]
    columns = {_valid(key): _column([record.get(key) for record in records]) for key in keys}
    return frame_table(pl.DataFrame(columns), name, "JSON")


def _documents(text: str) -> Iterator[Any]:
    """One document, or one to a line."""
    decoder, position = json.JSONDecoder(), 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        document, position = decoder.raw_decode(text, space.end())
        yield document


def _by_rows(document: Any) -> Any:
    """pandas writes a frame by columns unless it is told otherwise."""
    if not isinstance(document, dict):
        return document
    names, rows = document.get("columns"), document.get("data")
    if isinstance(names, list) and isinstance(rows, list):
        return [dict(zip(map(str, names), row, strict=False)) for row in rows if isinstance(row, list)]
    if not {"bid", "ask"} <= set(map(field_of, document)):
        return document
    lists = {key: column for key, column in document.items() if isinstance(column, list)}
    # With no other list beside them, the bids and asks may be one contract's depth.
    if {"bid", "ask"} <= set(map(field_of, lists)) and len(lists) > 2:
        count = len(next(column for key, column in lists.items() if field_of(key) == "bid"))
        lists = {key: column for key, column in lists.items() if len(column) == count}
        shared = {key: value for key, value in document.items() if field_of(key) in _INHERITED}
        return [shared | dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=False)]
    if all(isinstance(column, dict) for column in document.values()):
        labels = next(iter(document.values()))
        return [{key: column.get(label) for key, column in document.items()} for label in labels]
    return document


def _collect(node: Any, around: Record, records: list[Record], named: set[str]) -> None:
    if isinstance(node, list):
        for item in node:
            if isinstance(item, list | dict):
                _collect(item, around, records, named)
        return
    if not isinstance(node, dict):
        return
    nested = [key for key, value in node.items() if isinstance(value, list | dict)]
    before = len(records)
    if nested:
        node, children = dict(node), {}
        for key in nested:
            children[key] = node.pop(key)
        if "records" in children:
            children.pop("filtered", None)  # NSE repeats the nearest expiry there
        beside = children.pop("quote", None) if "options" in children else None  # Yahoo's underlying
        said = (beside if isinstance(beside, dict) else {}) | node
        inner = around | {
            key: value for key, value in said.items() if field_of(key) in _INHERITED or key in named
        }
        for key, child in children.items():
            side = {"right": key} if key.lower() in RIGHTS else {}
            _collect(child, inner | side, records, named)
    if len(records) == before and any(field_of(key) in ("bid", "ask") or key in named for key in node):
        records.append(around | node)


def _column(values: list[Any]) -> pl.Series:
    if set(map(type, values)) <= {int, float, type(None)}:
        return pl.Series(values, dtype=pl.Float64, strict=False)
    return pl.Series([None if value is None else _valid(str(value)) for value in values], dtype=pl.String)


def _valid(text: str) -> str:
    """JSON can spell half of a surrogate pair, which is not text."""
    return text if text.isascii() else text.encode(errors="replace").decode()
