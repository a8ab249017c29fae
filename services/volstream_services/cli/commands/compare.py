"""`volstream compare`"""

from pathlib import Path
from typing import Annotated

import typer

from volstream.errors import FitError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import reads_files, show_note
from volstream_services.cli.reference_options import DividendYield, Rate, ReferenceFiles, Spot, load_reference


@reads_files
def compare(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Option quotes, in any known format.")],
    reading: ReadOptions,
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="M", help="A model to fit. Repeat it, or separate names by commas.", show_default="all"
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the table as JSON.")] = False,
    reference: ReferenceFiles = None,
    rate: Rate = None,
    dividend_yield: DividendYield = None,
    spot: Spot = None,
) -> None:
    """Fit several models to the quotes in a file, and set their quality and cost side by side."""
    from volstream.calibration import compare as library
    from volstream.market.files.read import read_chain
    from volstream_services.offline import comparison

    names = library.model_names(" ".join(model or ()).replace(",", " ").split() or None)
    given = load_reference(reference, rate, dividend_yield, reading)
    chain = read_chain(file, options=reading)

    def starting(name: str) -> None:
        show_note(f"Fitting {name} ({names.index(name) + 1} of {len(names)})")

    rows = list(library.compare(chain, names, starting, reference=given, spot=spot))
    if as_json:
        print(comparison.as_json(chain, rows))
    else:
        comparison.show(chain, rows)
    if all(row.error for row in rows):
        raise FitError("no model could be fitted to these quotes")


def register(app: typer.Typer) -> None:
    app.command()(compare)
