"""`volstream risk`"""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import reads_table, show_note


class Sticky(StrEnum):
    STRIKE = "strike"
    MONEYNESS = "moneyness"


def _shift(text: str) -> typer.models.OptionInfo:
    return typer.Option(help=text, rich_help_panel="Scenario")


@reads_table("zone", "conventions")
def risk(
    surface_file: Annotated[
        Path,
        typer.Argument(metavar="SURFACE.json", help="From `fit --out`, or many from `scan --surfaces`."),
    ],
    positions_file: Annotated[
        Path,
        typer.Argument(
            metavar="POSITIONS.csv",
            help="A table of quantity, and either symbol or expiry, strike and right.",
        ),
    ],
    reading: ReadOptions,
    since: Annotated[
        Path | None,
        typer.Option(metavar="SURFACE.json", help="Explain the profit since these earlier surfaces instead."),
    ] = None,
    multiplier: Annotated[
        float | None,
        typer.Option(
            help="Units of the underlying in a contract, where a row states none.", show_default="1"
        ),
    ] = None,
    days: Annotated[float, _shift("Calendar days that pass.")] = 0.0,
    spot_shift: Annotated[float, _shift("Relative: -0.1 is a fall of 10 %.")] = 0.0,
    vol_shift: Annotated[float, _shift("Added to every vol: 0.05 is five points.")] = 0.0,
    skew_shift: Annotated[float, _shift("Added to the 25-delta risk reversal.")] = 0.0,
    term_shift: Annotated[float, _shift("Added to the 30-day vol; more before, and less beyond.")] = 0.0,
    rate_shift: Annotated[float, _shift("Added to every rate: 0.01 is one point.")] = 0.0,
    sticky: Annotated[Sticky, _shift("What keeps its vol as the spot moves.")] = Sticky.STRIKE,
    ssr: Annotated[float | None, _shift("A skew-stickiness ratio, in place of --sticky.")] = None,
) -> None:
    """Print each position's value and Greeks, or the causes of its profit, as CSV."""
    from volstream.market.files.wording import printable
    from volstream.surface.explain import explain_rows
    from volstream.surface.portfolio import risk_rows
    from volstream.surface.position_files import read_book
    from volstream.surface.positions import Portfolio
    from volstream.surface.scenario import Scenario
    from volstream_services.offline.books import read_book_surfaces, summary
    from volstream_services.offline.scan.table import as_csv

    scenario = Scenario(spot_shift, vol_shift, days, skew_shift, term_shift, rate_shift, sticky.value, ssr)
    if since and scenario != Scenario():
        raise InputError("--since explains what did happen, and takes no scenario")
    positions, source = read_book(positions_file, multiplier, reading)
    notes = list(source.notes)
    if multiplier is None and not source.has("multiplier"):
        notes.append("quantities are read as units of the underlying (--multiplier 100 reads US contracts)")
    surfaces = read_book_surfaces(surface_file, positions, reading, notes.append)
    opening = read_book_surfaces(since, positions, reading, notes.append) if since else surfaces
    book = Portfolio.of(opening, positions, reading)
    table = explain_rows(book, surfaces) if since else risk_rows(book, scenario)
    sys.stdout.flush()
    sys.stdout.buffer.write(as_csv(table))
    for note in dict.fromkeys((*notes, *book.notes, *summary(table))):
        show_note(printable(note, 500))
    if not table["error"].null_count():
        raise InputError("none of the positions could be priced")


def register(app: typer.Typer) -> None:
    app.command()(risk)
