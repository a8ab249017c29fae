"""The Arrow IPC stream format, for one fixed shape of table: a row for each group, with a list of items.

Any Arrow library reads what this writes. None is used to read it back, as a native parser can crash on a
damaged record, and a crash would recur at every restart. All but the columns' bytes follows from the note
and the two row counts, so reading rebuilds the framing, compares it, and follows no offset in the record.
"""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import Any

import numpy as np

from volstream.errors import InputError

_CONTINUE = b"\xff\xff\xff\xff"
_END = _CONTINUE + bytes(4)
# Numbers from Arrow's Message.fbs and Schema.fbs
_VERSION_5, _SCHEMA, _RECORD_BATCH, _LIST, _STRUCT = 4, 1, 3, 12, 13

Columns = Mapping[str, np.ndarray]


class Kind(Enum):
    """A column's NumPy type, and Arrow's number and table for it."""

    CODE = ("u1", 2, (8, 0))
    SINGLE = ("<f4", 3, (1,))
    DOUBLE = ("<f8", 3, (2,))
    FLAG = ("?", 6, ())
    INSTANT = ("<i8", 10, (2, "UTC"))

    def __init__(self, dtype: str, *_: object) -> None:
        self._dtype, self._is_bits = np.dtype(dtype), dtype == "?"

    def size(self, rows: int) -> int:
        return -(-rows // 8) if self._is_bits else rows * self._dtype.itemsize

    def pack(self, values: np.ndarray) -> np.ndarray:
        if self._is_bits:
            return np.packbits(values, bitorder="little")
        return np.ascontiguousarray(values, self._dtype)

    def unpack(self, data: memoryview, rows: int) -> np.ndarray:
        if self._is_bits:
            return np.unpackbits(np.frombuffer(data, np.uint8), count=rows, bitorder="little").view(np.bool_)
        return np.frombuffer(data, self._dtype, rows)


@dataclass(frozen=True, slots=True)
class Table:
    """Group j holds items starts[j] to starts[j + 1]."""

    groups: Columns
    starts: np.ndarray
    items: Columns


class Layout:
    """The note is text in the schema's metadata, under `note_key`."""

    def __init__(
        self, note_key: str, groups: Mapping[str, Kind], list_name: str, items: Mapping[str, Kind]
    ) -> None:
        self._groups, self._items = groups, items
        item = ("item", 0, _STRUCT, (), None, _fields(items))
        fields = [*_fields(groups), (list_name, 0, _LIST, (), None, [item])]
        # The note comes last, so it always starts at one place. Its length and terminator are cut off here.
        self._schema = _flatbuffer((_VERSION_5, _SCHEMA, (0, fields, [(note_key, "")]), 0))[:-5]
        self._batch = lru_cache(maxsize=1024)(self._describe_batch)  # a book seldom changes its size

    def write(self, note: bytes, table: Table) -> bytes:
        buffers = [
            *(kind.pack(table.groups[name]) for name, kind in self._groups.items()),
            table.starts.astype("<i4"),
            *(kind.pack(table.items[name]) for name, kind in self._items.items()),
        ]
        framing, _ = self._framing(note, len(table.starts) - 1, int(table.starts[-1]))
        body = (part for buffer in buffers for part in (buffer.data, bytes(-buffer.nbytes % 8)))
        return b"".join((framing, *body, _END))

    def note(self, record: bytes) -> bytes | None:
        """None unless the record starts with this schema, and ends as a stream does."""
        start = 8 + len(self._schema) + 4
        if not (record.startswith(self._schema, 8) and record.endswith(_END)):
            return None
        return record[start : start + int.from_bytes(record[start - 4 : start], "little")]

    def read(self, record: bytes, groups: int, items: int) -> Table:
        """The columns are read-only views of the record. Their values, `starts` too, are not checked."""
        framing, places = self._framing(self.note(record) or b"", groups, items)
        body = memoryview(record)[len(framing) : -len(_END)]
        if not record.startswith(framing) or len(body) != places[-1]:
            raise InputError(f"the record is not a table of {groups} groups and {items} items")
        buffers = (body[place:] for place in places)
        return Table(
            {name: kind.unpack(next(buffers), groups) for name, kind in self._groups.items()},
            np.frombuffer(next(buffers), "<i4", groups + 1),
            {name: kind.unpack(next(buffers), items) for name, kind in self._items.items()},
        )

    def _framing(self, note: bytes, groups: int, items: int) -> tuple[bytes, list[int]]:
        """All that precedes the body; and where in the body each buffer starts, and the last one ends."""
        batch, places = self._batch(groups, items)
        return _framed(self._schema + struct.pack("<I", len(note)) + note + b"\0") + batch, places

    def _describe_batch(self, groups: int, items: int) -> tuple[bytes, list[int]]:
        sizes = [kind.size(groups) for kind in self._groups.values()] + [4 * (groups + 1)]
        sizes += [kind.size(items) for kind in self._items.values()]
        places, buffers = [0], []
        for index, size in enumerate(sizes):
            # Every column has an empty bitmap of nulls; so has the struct, which comes before its fields.
            buffers += [places[-1], 0] * (2 if index == len(self._groups) + 1 else 1) + [places[-1], size]
            places.append(places[-1] + size + -size % 8)
        nodes = [groups, 0] * (len(self._groups) + 1) + [items, 0] * (len(self._items) + 1)
        batch = (groups, np.array(nodes, "<i8").tobytes(), np.array(buffers, "<i8").tobytes())
        return _framed(_flatbuffer((_VERSION_5, _RECORD_BATCH, batch, places[-1]))), places


def _fields(columns: Mapping[str, Kind]) -> list[tuple[Any, ...]]:
    return [(name, 0, *kind.value[1:], None, []) for name, kind in columns.items()]


def _framed(message: bytes) -> bytes:
    padding = -len(message) % 8
    return _CONTINUE + struct.pack("<I", len(message) + padding) + message + bytes(padding)


def _flatbuffer(root: tuple[Any, ...]) -> bytes:
    """A tuple is a table, a list a vector of tables, and bytes a vector of 16-byte structs."""
    out = bytearray(4)
    _append(out, 0, root)
    return bytes(out)


def _append(out: bytearray, pointer: int, node: tuple[Any, ...] | list[Any] | str | bytes) -> None:
    """Write `node` at the end, and its offset at `pointer`."""
    children: list[tuple[int, Any]] = []
    if isinstance(node, tuple):  # each field has 8 bytes, which suits every width of integer
        out += bytes(-len(out) % 2)
        vtable = len(out)
        slots = [0 if value is None else 8 * (index + 1) for index, value in enumerate(node)]
        out += struct.pack(f"<{len(node) + 2}H", 4 + 2 * len(node), 8 + 8 * len(node), *slots)
        out += bytes(-len(out) % 8)
        start = len(out)
        numbers = [value if isinstance(value, int) else 0 for value in node]
        out += struct.pack(f"<{len(node) + 1}q", start - vtable, *numbers)
        children = [(start + slot, value) for slot, value in zip(slots, node, strict=True) if slot]
    else:
        out += bytes((4 - len(out)) % 8)  # so that what follows the count is aligned
        start = len(out)
        if isinstance(node, list):
            out += struct.pack("<I", len(node)) + bytes(4 * len(node))
            children = [(start + 4 + 4 * index, value) for index, value in enumerate(node)]
        elif isinstance(node, str):
            out += struct.pack("<I", len(node)) + node.encode("ascii") + b"\0"
        else:
            out += struct.pack("<I", len(node) // 16) + node
    struct.pack_into("<I", out, pointer, start - pointer)
    for place, child in children:
        if not isinstance(child, int):
            _append(out, place, child)
