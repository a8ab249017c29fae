"""volstream demo"""

from pathlib import Path
from typing import Annotated

import typer

from volstream.errors import InputError
from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import reads_files
from volstream_services.cli.reference_options import DividendYield, Rate, ReferenceFiles, load_reference

Files = Annotated[
    list[Path] | None, typer.Argument(metavar="[FILE]...", help="Quote files. With none, a simulated market.")
]


def register(app: typer.Typer) -> None:
    app.command()(demo)


@reads_files
def demo(
    reading: ReadOptions,
    files: Files = None,
    live: Annotated[
        list[str] | None,
        typer.Option(metavar="VENUE:NAME", help="Follow a live market, as in deribit:BTC. Repeatable."),
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop this long after the first surface.")
    ] = None,
    speed: Annotated[str | None, typer.Option(metavar="X|max", help="Of a replay or the simulator.")] = None,
    reference: ReferenceFiles = None,
    rate: Rate = None,
    dividend_yield: DividendYield = None,
) -> None:
    """Start Kafka, the services and the dashboard, and show surfaces and alerts as they come."""
    from volstream_services.demo.source import choose_source

    if duration is not None and not duration > 0:
        raise InputError(f"--duration must be above zero, not {duration:g}")
    given = load_reference(reference, rate, dividend_yield, reading)
    source = choose_source(files or [], reading, live or [], speed)

    from volstream_services.demo.run import run_demo

    run_demo(source, duration, given)
