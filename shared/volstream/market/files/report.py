"""The notes that say how a table was read."""

from collections.abc import Iterator, Mapping
from itertools import islice

from volstream.market.files.census import Census
from volstream.market.files.drops import Drops
from volstream.market.files.formats import DATABENTO, OTHER, PLAIN
from volstream.market.files.rows import RowReader
from volstream.market.files.table import Table
from volstream.market.files.tally import Tally
from volstream.market.files.timing import Timing
from volstream.market.files.wording import printable

_FEW_BIDS = 0.2  # as a share of the quotes
_MOST_DESCRIBED = 5
_TELLING = (
    "time",
    "date",
    "underlying",
    "symbol",
    "expiry",
    "strike",
    "right",
    "bid",
    "ask",
    "spot",
    "forward",
)


def reading_notes(
    reader: RowReader, tallies: Mapping[str, Tally], census: Census, timing: Timing
) -> Iterator[str]:
    yield _format_note(reader)
    yield timing.note
    yield from reader.table.notes
    yield from _underlying_notes(reader, tallies)
    if census.bids < _FEW_BIDS * census.rows:
        yield f"Warning: there are almost no bids ({census.bids:,} in {census.rows:,} quotes)."


def drop_notes(table: Table, drops: Drops) -> Iterator[str]:
    for reason, (line, problem) in drops.first.items():
        count, place = drops.counts[reason], table.place(line)
        yield f"Dropped {count:,} as {reason.label}, first at {place}: {problem}."


def _format_note(reader: RowReader) -> str:
    table, layout = reader.table, reader.layout
    parts = [f"Format: {layout.format.name} {table.container}"]
    if layout.format in (OTHER, DATABENTO):  # the latter has many layouts
        shape = "long" if len(layout.sides) == 1 else "side-by-side"
        used = layout.sides[0].columns
        shown = [f"{field}={printable(table.headers[used[field]])}" for field in _TELLING if field in used]
        parts = [f"Format: {shape} {table.container} table, read by its headers ({', '.join(shown)})"]
    if reader.cells.decimal == "comma":
        parts.append("decimal commas")
    if reader.cells.day_order:
        parts.append(f"{reader.cells.day_order} dates")
    return "; ".join(parts) + "."


def _underlying_notes(reader: RowReader, tallies: Mapping[str, Tally]) -> Iterator[str]:
    states_no_style = reader.layout.format is PLAIN and not reader.layout.has("exercise")
    for name, tally in islice(tallies.items(), _MOST_DESCRIBED):
        yield tally.describe(name)
        if states_no_style and tally.convention and tally.convention.exercise == "american":
            yield f"Warning: {name} options are American, but plain CSV with no exercise column is European."
        if 0 < tally.share("american") < 1 and not tally.mixes_styles:
            yield f"Warning: {name} has both American and European rows, and all are taken to be as most are."
    if len(tallies) > _MOST_DESCRIBED:
        yield f"There are {len(tallies) - _MOST_DESCRIBED:,} more underlyings."
