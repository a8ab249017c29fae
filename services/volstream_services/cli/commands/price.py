"""`volstream price`"""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import reads_table, show_note

_MOST_PROBLEMS = 100


class Exercise(StrEnum):
    EUROPEAN = "european"
    AMERICAN = "american"


@reads_table("zone", "conventions")
def price(
    surface_file: Annotated[
        Path,
        typer.Argument(metavar="SURFACE.json", help="From `fit --out`, or a message of the surfaces topic."),
    ],
    contracts_file: Annotated[
        Path,
        typer.Argument(metavar="CONTRACTS.csv", help="A table with the columns expiry, strike and right."),
    ],
    reading: ReadOptions,
    exercise: Annotated[
        Exercise | None, typer.Option(help="The style of the contracts.", show_default="that of the quotes")
    ] = None,
) -> None:
    """Print the price, vol, Greeks and trust of each contract, as CSV."""
    from volstream.market.files.wording import printable
    from volstream_services.offline.contracts import read_contracts
    from volstream_services.offline.pricing import write_prices
    from volstream_services.offline.surface_files import read_surface

    surface = read_surface(surface_file)
    contracts = read_contracts(contracts_file, surface, reading)
    notes = list(contracts.notes)
    if surface.coverage is None:
        notes.append("the file does not record which of its prices are trusted: fit it again to learn that")
    if surface.terms.simulated:
        notes.append("the surface is of a simulated market")
    if surface.terms.american and exercise is None:
        notes.append("these are American prices, as the quotes were (--exercise changes that)")
    problems = sorted(contracts.problems.items())
    notes += [f"{contracts_file.name} line {line}: {cause}" for line, cause in problems[:_MOST_PROBLEMS]]
    write_prices(surface, contracts, exercise, sys.stdout)
    for note in notes:
        show_note(printable(note, 500))
    if problems:
        shown = f"; the first {_MOST_PROBLEMS} are above" if len(problems) > _MOST_PROBLEMS else ""
        raise InputError(f"{len(problems):,} of the contracts could not be priced{shown}")


def register(app: typer.Typer) -> None:
    app.command()(price)
