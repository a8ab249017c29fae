"""The one step from a file of any kind to tables."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from volstream.errors import InputError
from volstream.market.files.databento import dbn_text
from volstream.market.files.delimited import delimited_table
from volstream.market.files.documents import document_table, is_json
from volstream.market.files.encodings import decode
from volstream.market.files.frames import frame_table, parquet_table, workbook_tables
from volstream.market.files.options import ReadOptions
from volstream.market.files.sources import Source, open_sources
from volstream.market.files.table import HeaderScore, Table

_COMMENTS = re.compile(r"(//.*\n)+")
_FENCE = re.compile(r"^ *```\w*[ \t\r]*\n", re.MULTILINE)


def open_tables(
    origin: object, options: ReadOptions, score: HeaderScore, definitions: bool = False
) -> Iterator[tuple[Table, Callable[[], int]]]:
    """The tables of a path or a frame, each with a way to ask how many of the file's bytes are read.

    Each table must be read before the next is asked for. A DBN file may hold both quotes and `definitions`.
    """
    if not isinstance(origin, str | os.PathLike):
        yield frame_table(origin), lambda: 0
        return
    for source in open_sources(Path(origin)):
        if source.kind == "parquet":
            yield parquet_table(source), source.position
        elif source.kind == "workbook":
            yield from ((table, source.position) for table in workbook_tables(source, score))
        elif source.kind == "dbn":
            table = delimited_table(source.name, dbn_text(source.name, source.stream, definitions), score, [])
            yield replace(table, container="DBN"), source.position
        else:
            yield _text_table(source, options, score), source.position


def _up_to_fence(pieces: Iterator[str]) -> Iterator[str]:
    for piece in pieces:
        inside, fence, _ = piece.partition("```")
        yield inside
        if fence:
            return


def _text_table(source: Source, options: ReadOptions, score: HeaderScore) -> Table:
    notes: list[str] = []
    pieces = decode(source.name, source.stream, options.encoding, notes)
    start = next(pieces)
    text: Iterator[str] = chain([start], pieces)
    if fence := _FENCE.search(start[:2_000]):  # copied from a chat or a page of documentation
        start = "\n" * start.count("\n", 0, fence.end()) + start[fence.end() :]
        text = _up_to_fence(chain([start], pieces))
    if (comments := _COMMENTS.match(start)) and is_json(start[comments.end() :]):
        start = "\n" * comments[0].count("\n") + start[comments.end() :]
        text = chain([start], islice(text, 1, None))
    if is_json(start):
        return replace(document_table(source.name, text, set(options.columns.values())), notes=notes)
    if start[:200].lstrip().lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError(f"{source.name} is a web page or XML, not a table; the download may have failed")
    if start.startswith("version https://git-lfs"):
        raise InputError(f"{source.name} is a Git LFS pointer; fetch the file itself with `git lfs pull`")
    return delimited_table(source.name, text, score, notes)
