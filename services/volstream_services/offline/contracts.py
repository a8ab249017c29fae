"""A file of contracts to price."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.errors import InputError
from volstream.market.book import MAX_NUMBER, MIN_STRIKE
from volstream.market.conventions.catalogue import load_conventions
from volstream.market.files.columns import Columns, read_columns
from volstream.market.files.listings import canonical_name
from volstream.market.files.options import ReadOptions
from volstream.market.files.synonyms import SYNONYMS
from volstream.market.files.wording import listed, quoted
from volstream.surface.expiries import ExpiryRules
from volstream.surface.position_files import read_expiries
from volstream.surface.surface import Surface


@dataclass(frozen=True, slots=True, eq=False)
class Contracts:
    lines: IntArray
    strikes: FloatArray
    calls: BoolArray
    rows_by_expiry: dict[datetime, list[int]]  # only the rows that can be priced
    problems: dict[int, str]  # by line
    notes: list[str]


def read_contracts(path: Path, surface: Surface, options: ReadOptions) -> Contracts:
    wanted = {name: SYNONYMS[name] for name in ("expiry", "strike", "right")}
    table = read_columns(path, wanted, {"underlying": ("underlying symbol", "ticker")}, options, lenient=True)
    stamps, strikes, calls = read_expiries(table), table.numbers("strike"), table.rights("right")
    rules, problems = (
        ExpiryRules(surface.underlying, surface.time, surface.expiries, options),
        dict(table.problems),
    )
    expiries, faults = {}, {}
    for stated in filter(None, dict.fromkeys(stamps)):
        try:
            expiries[stated] = rules.ahead(stated)
        except InputError as error:
            faults[stated] = str(error)
    rows_by_expiry: dict[datetime, list[int]] = {}
    for row, (line, strike, text) in enumerate(
        zip(table.lines.tolist(), strikes, table.text("strike"), strict=True)
    ):
        if line in problems:
            continue
        if (stamp := stamps[row]) is None:
            problems[line] = "the expiry is missing"
        elif fault := faults.get(stamp):
            problems[line] = fault
        elif math.isnan(strike):
            problems[line] = f"strike {quoted(text)} is not a number"
        elif not MIN_STRIKE < strike < MAX_NUMBER:
            problems[line] = f"strike {quoted(text)} is not between {MIN_STRIKE:g} and {MAX_NUMBER:g}"
        else:
            rows_by_expiry.setdefault(expiries[stamp], []).append(row)
    notes = [*table.notes, *rules.notes, *_other_underlyings(table, surface, options)]
    return Contracts(table.lines, strikes, calls, rows_by_expiry, problems, notes)


def _other_underlyings(table: Columns, surface: Surface, options: ReadOptions) -> Iterator[str]:
    """Only a warning: a desk may have names of its own."""
    conventions = load_conventions(options.conventions)
    stated = set(table.text("underlying")) - {""} if table.has("underlying") else set()
    own = canonical_name(surface.underlying, conventions)
    if others := sorted(name for name in stated if canonical_name(name, conventions) != own):
        yield f"warning: the contracts on {listed(others)} are priced from a surface of {surface.underlying}"
