"""Reading and writing the files of the offline commands."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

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
    write_files({path: [text.encode()]})


def write_files(contents: Mapping[Path, Iterable[bytes]]) -> None:
    try:
        with drafting() as draft_of:
            for path, pieces in contents.items():
                with draft_of(path).open("wb") as file:
                    file.writelines(pieces)
    except OSError as error:
        raise file_error(Path(error.filename2 or path), error) from None


@contextmanager
def drafting() -> Iterator[Callable[[Path], Path]]:
    """Files are replaced whole, and only once all are written: one may be the prior of the next run."""
    drafts: dict[Path, Path] = {}

    def draft_of(path: Path) -> Path:
        if not (path.is_symlink() or (path.exists() and not path.is_file())):
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path] = path.with_name(f".volstream-{os.getpid()}-{len(drafts)}")
        return drafts.get(path, path)

    try:
        yield draft_of
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def check_writable(path: Path) -> None:
    """For a command that works long before it writes."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder: give a file's name")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path} is read-only")
        if path.is_file() or not path.exists():
            TemporaryFile(dir=next(each for each in path.absolute().parents if each.exists())).close()
    except OSError as error:
        raise file_error(path, error) from None


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise file_error(path, error) from None


def refuse_to_overwrite(output: Path, inputs: Iterable[Path], holds: str = "the quotes") -> None:
    if output.exists() and any(each.exists() and output.samefile(each) for each in inputs):
        raise InputError(f"{output} holds {holds}, and would be overwritten: choose another place")


def file_error(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: {error.strerror or error}")
