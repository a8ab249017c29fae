"""`volstream convert`: any known format to plain CSV."""

import io
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from volstream.market.files.options import ReadOptions
from volstream_services.cli.file_options import progress_bar, reads_files, show_note


def register(app: typer.Typer) -> None:
    app.command()(convert)


@reads_files
def convert(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Quote files, in any known format.")],
    reading: ReadOptions,
) -> None:
    """Write quote files as plain CSV: every time in them, or with --as-of the book at that time."""
    from volstream.market.files.archive import Archive
    from volstream.market.files.plain import write_archive

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # the locale's may lack the letters of a name
    # A bar would overwrite the rows where both go to the terminal.
    bar = progress_bar() if sys.stderr.isatty() and not sys.stdout.isatty() else nullcontext()
    with bar as progress, Archive(files, reading, progress) as archive:
        for note in archive.notes:
            show_note(note)
        refused = write_archive(archive, sys.stdout, progress)
    for reason, count in (+refused).items():
        show_note(f"Dropped {count:,} as {reason.label}.")
