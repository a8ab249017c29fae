"""`volstream schemas`"""

from pathlib import Path
from typing import Annotated

import typer


def schemas(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")]) -> None:
    """Write the JSON Schema of every message, and an AsyncAPI document of the topics."""
    from volstream.messages.schemas import schema_files
    from volstream_services.offline.surface_files import make_folder, write_text

    make_folder(folder)
    for name, text in schema_files().items():
        write_text(folder / name, text)
        print(folder / name)


def register(app: typer.Typer) -> None:
    app.command()(schemas)
