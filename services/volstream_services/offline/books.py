"""The surfaces that a book needs, and its totals."""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from pathlib import Path

import polars as pl

from volstream.errors import InputError
from volstream.market.conventions.catalogue import load_conventions
from volstream.market.files.listings import canonical_name
from volstream.market.files.options import ReadOptions
from volstream.surface.positions import Position, Unreadable, underlying_of
from volstream.surface.surface import Surface
from volstream_services.offline.scan.priors import surface_lines
from volstream_services.offline.surface_files import read_surface

_MOST_NOTES = 20


def read_book_surfaces(
    path: Path, positions: Iterable[Position | Unreadable], options: ReadOptions, note: Callable[[str], None]
) -> list[Surface]:
    """From one surface, or from a surface on each line: the latest of each underlying that is held."""
    conventions, problems = load_conventions(options.conventions), list[str]()
    stated = {underlying_of(each) for each in positions if isinstance(each, Position)}
    held = {canonical_name(name, conventions) for name in stated if name}
    latest: dict[str, tuple[datetime, str]] = {}
    for document, line in surface_lines(path, problems):
        name = canonical_name(document.underlying, conventions)
        # A position that names no underlying needs only to learn whether there are several.
        is_wanted = name in held or name in latest or len(latest) < 2
        if is_wanted and latest.get(name, (document.time,))[0] <= document.time:
            latest[name] = document.time, line
    if not latest:  # it is laid out over many lines, or the cause is to be told
        return [read_surface(path)]
    surfaces = []
    for name, (_, line) in latest.items():
        try:
            surfaces.append(Surface.from_json(line))
        except InputError as error:
            problems.append(f"{path}: the surface of {name}: {error}")
            continue
        if (name in held or len(latest) == 1) and surfaces[-1].terms.simulated:
            note(f"the surface of {name} is of a simulated market")
    if not surfaces:
        raise InputError(problems[-1])
    for problem in problems[:_MOST_NOTES]:
        note(f"warning: left out {problem}")
    return surfaces


def summary(table: pl.DataFrame) -> Iterator[str]:
    """The totals that have a meaning across underlyings, and the rows that are not in them."""
    explained = ("profit", "delta", "gamma", "theta", "vega", "skew", "carry", "residual")
    risks = ("value", "profit", "cash_delta", "vega", "theta_to_close")
    names = [name for name in (explained if "residual" in table.columns else risks) if name in table.columns]
    failed = table.with_row_index("row", 1).drop_nulls("error")
    for row, cause in failed.select("row", "error").head(_MOST_NOTES).rows():
        yield f"position {row}: {cause}"
    if len(failed):
        yield f"warning: {len(failed):,} of {len(table):,} positions have no price, and are not in the total"
    if doubted := table["trusted"].not_().sum():
        yield f"warning: {doubted:,} of the prices are not trusted; the column distrust says why"
    if len(failed) < len(table):
        yield "total: " + ", ".join(f"{name} {table[name].sum():z,.2f}" for name in names)
