"""Reading and writing the files of the offline commands."""

import os
from collections.abc import Iterable
from pathlib import Path

from volstream.errors import InputError
from volstream.surface.surface import Surface

LARGEST_SURFACE_BYTES = 64 * 2**20


def read_surface(path: Path) -> Surface:
    """A saved surface, or one message of the surfaces topic."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_SURFACE_BYTES + 1)
    except OSError as error:
        raise file_error(path, error) from None
    if len(content) > LARGEST_SURFACE_BYTES:
        raise InputError(f"{path} is over the limit of {LARGEST_SURFACE_BYTES >> 20} MiB for a surface")
    try:
        return Surface.from_json(content)
    except InputError as error:
        if content.count(b'\n{"version"'):
            raise InputError(f"{path} holds a surface on each line: give one, as `tail -n 1` does") from None
        raise InputError(f"{path}: {error}") from None


def write_text(path: Path, text: str) -> None:
    """A file is replaced whole or not at all: it may be the prior of the next run."""
    try:
        if path.is_symlink() or (path.exists() and not path.is_file()):
            path.write_text(text, encoding="utf-8")
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise file_error(path, error) from None


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise file_error(path, error) from None


def refuse_to_overwrite(output: Path, inputs: Iterable[Path]) -> None:
    if output.exists() and any(each.exists() and output.samefile(each) for each in inputs):
        raise InputError(f"{output} holds the quotes, and would be overwritten: choose another place")


def file_error(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: {error.strerror or error}")
