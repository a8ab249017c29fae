"""`volstream estimate`: models of returns, from a file of prices."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import reads_table, show_note


def register(app: typer.Typer) -> None:
    app.command()(estimate)


@reads_table()
def estimate(
    prices: Annotated[Path, typer.Argument(metavar="PRICES.csv", help="A table with a date and a close.")],
    reading: ReadOptions,
    start: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="The first price's day.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last price's day.")] = None,
    per_year: Annotated[
        float | None, typer.Option(metavar="N", help="Returns in a year. By default the dates tell.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
) -> None:
    """Estimate GBM, VG, the two-state model and VGSA from prices, and test one against another."""
    first, last = _day(start, "--from"), _day(end, "--to")
    from volstream.filtering.estimation.returns import read_returns

    returns = read_returns(prices, first, last, per_year, reading)

    from volstream.filtering.estimation import estimate as estimation
    from volstream_services.cli.estimate_view import show_estimate

    result = estimation.estimate(returns, progress=lambda model: show_note(f"Fitting {model}"))
    for note in result.notes:
        show_note(note)
    if as_json:
        print(result.model_dump_json(indent=2))
    else:
        show_estimate(result)


def _day(text: str | None, option: str) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{option} {text!r} is not a date like 1994-01-03") from None
