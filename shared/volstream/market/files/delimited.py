"""Delimited text to a table: finds the header and the delimiter, and confines a bad line's harm to itself."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise

import numpy as np
import polars as pl

from volstream.errors import InputError
from volstream.market.files.sources import MIB
from volstream.market.files.table import (
    MOST_COLUMNS,
    MOST_TITLE_ROWS,
    SAMPLE_ROWS,
    Batch,
    HeaderScore,
    Table,
    trimmed,
)

LONGEST_LINE = MIB
_LONGEST_HEADER = 32_768
_DELIMITERS = (",", ";", "\t", "|")
# Two spaces; or one, but not before a time of day or inside a padded symbol.
_GAPS = (
    re.compile(r"\s{2,}(?!\s|\d{6}[CP]\d)"),
    re.compile(r"\s+(?!\s|\d\d?:\d\d|\d{6}[CP]\d|[AP]M\b)"),
)
_SEPARATOR = "\x1f"  # between cells once quoting is undone
_MOST_LINES_IN_A_CELL = 20
_SPREADSHEET_ERROR = r"^#(N/A|NV\b|[A-Z/0]+[!?])"  # a row may open with one, and is then no comment


def delimited_table(name: str, text: Iterator[str], score: HeaderScore, notes: list[str]) -> Table:
    blocks = _blocks(name, text)
    first = next(blocks, [])
    while len(first) < MOST_TITLE_ROWS + SAMPLE_ROWS and (more := next(blocks, None)) is not None:
        first += more
    if not any(line.strip() for line in first):
        raise InputError(f"{name} is empty")
    _join_header_lines(first, score)
    row, delimiter = _find_header(first, score)
    if spaced := _find_spaced_header(first, score, score(_split(first[row], delimiter))):
        row, apart = spaced
        first[row:] = apart(first[row:])
        blocks, delimiter = map(apart, blocks), "\t"
    headers = _split(first[row], delimiter)
    if len(headers) > MOST_COLUMNS:
        raise InputError(f"{name} has more than the limit of {MOST_COLUMNS:,} columns")
    body = first[row + 1 :]
    filled = (line for line in body if line and not _is_comment(line))
    rows = [_split(line, delimiter) for line in islice(filled, SAMPLE_ROWS)]
    rows = [cells for cells in rows if cells[: len(headers)] != headers]
    if lacking := _unnamed_first_columns(headers, rows):
        headers = [""] * lacking + headers
        notes.append("The rows open with a column that the header lacks.")
    rows = [cells for cells in rows if len(cells) > len(headers) // 2]  # not a section's title
    sample = [[cells[i] for cells in rows if i < len(cells) and cells[i]] for i in range(len(headers))]

    def batches(columns: Sequence[int]) -> Iterator[Batch]:
        line = row + 2
        for lines in chain([body], blocks):
            if lines:
                yield _batch(lines, line, delimiter, headers, first[row], columns)
            line += len(lines)

    titles = [_split(line, delimiter) for line in first[:row]]
    return Table(name, headers, sample, batches, "CSV", titles, delimiter, notes)


def _blocks(name: str, text: Iterator[str]) -> Iterator[list[str]]:
    """Whole lines, a few megabytes at a time. A block does not end inside a quoted cell if it can help it."""
    rest = ""
    for piece in text:
        piece = rest + piece
        end = len(piece.rstrip("\r"))  # its line feed may be in the next piece
        piece, held = piece[:end], piece[end:][:2]
        lines = _lines(piece)
        if max(map(len, lines)) > LONGEST_LINE:
            raise InputError(f"{name} has a line longer than the limit of {LONGEST_LINE // MIB} MiB")
        tail = range(max(0, len(lines) - _MOST_LINES_IN_A_CELL), len(lines) - 1)
        odd = [row for row in tail if lines[row].count('"') % 2]
        cut = odd[-1] if len(odd) % 2 else len(lines) - 1
        rest = "\n".join(lines[cut:]) + held
        yield lines[:cut]
    if rest := rest.rstrip("\r\x1a\x00"):
        yield rest.split("\n")


def _lines(text: str) -> list[str]:
    lines = text.split("\n")
    if "\r" in text:
        lines = [line.rstrip("\r") for line in lines]
        if any("\r" in line for line in lines):
            lines = "\r".join(lines).split("\r")
    return lines


def _find_header(lines: list[str], score: HeaderScore) -> tuple[int, str]:
    filled = (row for row, line in enumerate(lines) if line.strip())
    candidates = [
        (score(cells), len(cells) > 1, -row, delimiter == ",", delimiter)
        for row in islice(filled, MOST_TITLE_ROWS)
        for delimiter in _DELIMITERS
        if len(lines[row]) <= _LONGEST_HEADER and (delimiter == "," or delimiter in lines[row])
        for cells in [_split(lines[row], delimiter)]
    ]
    if not candidates:
        return 0, ","
    best = max(candidates)
    return -best[2], best[-1]


def _join_header_lines(lines: list[str], score: HeaderScore) -> None:
    """A spreadsheet wraps a header inside its quotes. Blank lines take the place of those that are joined."""
    for row in range(min(MOST_TITLE_ROWS, len(lines))):
        if lines[row].count('"') % 2:
            ends = range(row + 1, min(row + _MOST_LINES_IN_A_CELL, len(lines)))
            end = next((each for each in ends if lines[each].count('"') % 2), row)
            joined = " ".join(lines[row : end + 1])
            if len(joined) <= _LONGEST_HEADER and any(
                score(_split(joined, each)) > 2 for each in _DELIMITERS
            ):
                lines[row : end + 1] = [*[""] * (end - row), joined]
            return


def _find_spaced_header(
    lines: list[str], score: HeaderScore, to_beat: int
) -> tuple[int, Callable[[list[str]], list[str]]] | None:
    """The header of columns set apart by spaces, and what puts tabs between them."""
    if to_beat > 1:
        return None
    filled = [row for row, line in enumerate(lines) if line.strip() and len(line) <= _LONGEST_HEADER]
    choices = []
    for gap in _GAPS:
        parts = {row: gap.split(lines[row].strip()) for row in filled[: MOST_TITLE_ROWS + 20]}
        if (
            parts
            and score(parts[row := max(list(parts)[:MOST_TITLE_ROWS], key=lambda at: score(parts[at]))]) > 1
        ):
            widths = Counter(len(cells) for at, cells in parts.items() if at > row)
            width = widths.most_common(1)[0][0] if widths else len(parts[row])
            if 0 <= width - len(parts[row]) <= 1:  # pandas prints an index that has no header
                choices.append((widths[width], score(parts[row]), -width, row, gap.pattern))
    if not choices:
        return None
    *_, fewest, row, pattern = max(choices)
    gap, heading = re.compile(pattern), lines[row]

    def apart(block: list[str]) -> list[str]:
        """An empty cell leaves no mark, so a short row stays in one piece, and is counted as bad."""
        rows = ((line, gap.split(line.strip())) for line in block)
        return [
            "\t".join(cells) if len(cells) == -fewest or line == heading else line for line, cells in rows
        ]

    return row, apart


def _unnamed_first_columns(headers: list[str], rows: list[list[str]]) -> int:
    """Rows may open with an empty cell, or with their number, for which the header has no cell."""
    if not rows or (extra := Counter(map(len, rows)).most_common(1)[0][0] - len(headers)) <= 0:
        return 0
    wide = [cells for cells in rows if len(cells) == len(headers) + extra]
    named = max((place for place, header in enumerate(headers, 1) if header), default=0)
    firsts = [cells[0] for cells in wide]
    are_numbers = all(map(str.isdecimal, firsts)) and max(map(len, firsts)) < 8
    is_index = extra == 1 and are_numbers and {int(b) - int(a) for a, b in pairwise(firsts)} == {1}
    overflows = sum(any(cells[named:]) for cells in wide) > len(wide) / 2
    return extra if overflows and (is_index or not any(any(cells[:extra]) for cells in wide)) else 0


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not re.match(_SPREADSHEET_ERROR, line)


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip().strip("\ufeff'") for cell in _cells(line, delimiter)]


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(delimiter)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if len(cells) == 1 and delimiter in line and line.startswith('"') and line.endswith('"'):
            # A spreadsheet that expected another delimiter has saved the whole row as one cell.
            return next(csv.reader(cells, delimiter=delimiter, skipinitialspace=True))
        return cells
    except csv.Error:
        return [line]


def _unquoted(lines: list[str], delimiter: str, named: int, width: int) -> list[str]:
    """One entry for each line. A cell that spans lines leaves the later ones blank."""
    result: list[str] = []
    while (row := len(result)) < len(lines):
        cells, used = _cells(lines[row], delimiter), 1
        if len(cells) <= width and lines[row].count('"') % 2:
            later = islice(range(row + 1, len(lines)), _MOST_LINES_IN_A_CELL)
            end = next((each for each in later if lines[each].count('"') % 2), row)
            joined = _cells(" ".join(lines[row : end + 1]), delimiter)
            whole_rows = any(line.count(delimiter) >= width - 1 for line in lines[row + 1 : end])
            if named <= len(joined) <= width + 1 and not whole_rows:
                cells, used = joined, end - row + 1
        result += [_SEPARATOR.join(cells), *[""] * (used - 1)]
    return result


def _batch(
    lines: list[str],
    first_line: int,
    delimiter: str,
    headers: list[str],
    heading: str,
    columns: Sequence[int],
) -> Batch:
    width = len(headers)
    named = max((place for place, header in enumerate(headers, 1) if header), default=0)
    text = pl.Series(lines, dtype=pl.String)
    skipped = text.str.contains(rf'^[\s"{re.escape(delimiter)}]*$')
    if (marked := text.str.starts_with("#")).any():
        skipped |= marked & ~text.str.contains(_SPREADSHEET_ERROR)
    heading = heading.lstrip("\ufeff")
    is_heading = (text == heading) | (text == "\ufeff" + heading)
    if is_heading.any():  # a lone cell just above a repeated header is the title of a section
        is_lone = text.str.contains(rf'^("[^"]*"|[^{re.escape(delimiter)}]*){re.escape(delimiter)}*$')
        skipped |= is_heading | (is_lone & is_heading.shift(-1, fill_value=False))
    if any('"' in line for line in lines):
        text, delimiter = pl.Series(_unquoted(lines, delimiter, named, width), dtype=pl.String), _SEPARATOR
        skipped |= text == ""
    rows = text.str.split(delimiter)
    widths = rows.list.len()
    faulty = (widths < named) & ~skipped
    # Some programs leave out the empty cells at the end of a row. Otherwise a short row has lost one.
    if faulty.sum() > 1 and not text.filter(~skipped).str.ends_with(delimiter).any():
        faulty &= widths <= width // 2
    if (widths > width).any():
        faulty |= (rows.list.slice(width).list.join("").str.strip_chars() != "") & ~skipped
    numbers = np.arange(first_line, first_line + len(lines))
    broken = [
        (line, f"the row has {count} cells where the header has {width}")
        for line, count in zip(numbers[faulty.to_numpy()].tolist(), widths.filter(faulty), strict=True)
    ]
    kept = ~(skipped | faulty)
    rows = rows if kept.all() else rows.filter(kept)
    cells = {column: trimmed(rows.list.get(column, null_on_oob=True)) for column in columns}
    return Batch(numbers[kept.to_numpy()], cells, broken)
