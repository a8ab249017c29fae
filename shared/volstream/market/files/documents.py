"""JSON to a table, after which the rules of any table apply.

Every object that is a quote becomes a row. The row gets the fields of the objects within it, what the objects
around it say, and the keys of the maps that lead to it.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import polars as pl

from volstream.errors import InputError
from volstream.market.files.frames import frame_table
from volstream.market.files.sources import LARGEST_DOCUMENT_BYTES, too_large
from volstream.market.files.symbols import parse_symbol
from volstream.market.files.synonyms import RIGHTS, field_of, key_of, side_of
from volstream.market.files.table import MOST_COLUMNS, Table

_INHERITED = {"time", "date", "underlying", "spot", "forward", "expiry", "strike", "right", "multiplier"}
_INHERITED |= {"spot_bid", "spot_ask"}
_SPACE = re.compile(r"[\s\ufeff]*")
_FROM_KEYS = ("key expiry", "key strike", "key symbol")  # the least telling headers of their fields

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
    before = len(records)
    if children := {key: value for key, value in node.items() if isinstance(value, list | dict)}:
        node = {key: value for key, value in node.items() if key not in children}
        if "records" in children:
            children.pop("filtered", None)  # NSE repeats the nearest expiry there
        _absorb(node, children, named)
        if children:
            inner = around | {
                key: value for key, value in node.items() if _field(key) in _INHERITED or key in named
            }
            for key, child in children.items():
                _collect(child, inner | _said_by_key(key), records, named)
    if len(records) == before and _is_quote(node, named):
        if "symbol" in around and "symbol" in node and around["symbol"] != node["symbol"]:
            around = {"underlying symbol": around["symbol"]} | around
        records.append(around | node)


def _absorb(node: Record, children: Record, named: set[str]) -> None:
    """Moves into `node` the objects that only group its fields, as `details` and `last_quote` do."""
    parts = {
        key: child
        for key, child in children.items()
        if isinstance(child, dict) and not _said_by_key(key) and not _holds_quotes(child, named)
    }
    has_others = any(
        _holds_quotes({key: child}, named) for key, child in children.items() if key not in parts
    )
    quotes = [key for key, part in parts.items() if _is_quote(part, named) and not _owner(key)]
    if len(quotes) > 1 and not has_others:  # a map of contracts, under keys that say nothing
        parts = {key: part for key, part in parts.items() if key not in quotes}
    for key in sorted(parts, key=lambda key: key not in quotes):
        owner = _owner(key) or ("underlying" if has_others and key_of(key) == "quote" else "")
        if has_others and key in quotes and not owner:
            continue
        for name, value in children.pop(key).items():
            if not isinstance(value, list | dict):
                node.setdefault(_name_within(key, owner, name, name in named), value)


@lru_cache(maxsize=4096)
def _owner(key: str) -> str:
    """Whose prices and times an object holds, if they are not the quote's."""
    word = key_of(key)
    if word.startswith("underl"):
        return "underlying"
    return "last trade" if word.endswith("trade") else key if re.search("^day$|bar$|session", word) else ""


@lru_cache(maxsize=4096)
def _name_within(parent: str, owner: str, name: str, is_named: bool) -> str:
    if is_named or not owner:
        return name if is_named or _field(name) else f"{parent}.{name}"
    if owner == "underlying" and not _field(f"{owner} {name}") and _field(name) in ("spot", "underlying"):
        return name
    return f"{owner} {name}"


def _holds_quotes(node: Record, named: set[str]) -> bool:
    """Whether quotes may lie deeper within."""
    for value in node.values():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return True
        if isinstance(value, dict) and (_is_quote(value, named) or _holds_quotes(value, named)):
            return True
    return False


def _is_quote(node: Record, named: set[str]) -> bool:
    return any(_field(key) in ("bid", "ask") or key in named for key in node)


@lru_cache(maxsize=4096)
def _field(key: str) -> str | None:
    return field_of(side_of(key)[1])


@lru_cache(maxsize=4096)
def _said_by_key(key: str) -> Record:
    """A map may be keyed by right, expiry, strike or symbol."""
    if word := re.match(r"(?:call|put)(?=s?[A-Z_])", key) or (key.lower() in RIGHTS and re.match(".+", key)):
        return {"right": word[0]}
    if day := re.match(r"(19|20)\d\d-?[01]\d-?[0-3]\d(?!\d)", key):
        return {_FROM_KEYS[0]: day[0]}
    if re.fullmatch(r"\d+(\.\d+)?", key):
        return {_FROM_KEYS[1]: key}
    with suppress(InputError):
        if len(key) > 7 and parse_symbol(key):
            return {_FROM_KEYS[2]: key}
    return {}


def _column(values: list[Any]) -> pl.Series:
    if set(map(type, values)) <= {int, float, type(None)}:
        return pl.Series(values, dtype=pl.Float64, strict=False)
    return pl.Series([None if value is None else _valid(str(value)) for value in values], dtype=pl.String)


def _valid(text: str) -> str:
    """JSON can spell half of a surrogate pair, which is not text."""
    return text if text.isascii() else text.encode(errors="replace").decode()
