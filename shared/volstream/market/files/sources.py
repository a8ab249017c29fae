"""Opens a path as one or more streams of bytes: unpacked, recognised by content, and within the limits."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

import zstandard

from volstream.errors import InputError
from volstream.market.files.wording import printable

MIB = 1 << 20
LARGEST_BYTES = 4096 * MIB  # of text, after unpacking; it is read in pieces
LARGEST_DOCUMENT_BYTES = 256 * MIB  # of JSON or a workbook, which are read whole
LARGEST_EXPANSION = 200  # quotes pack 4 to 30 times
MOST_MEMBERS = 10_000
MOST_SHEET_CELLS = 20_000_000
_ALWAYS_ALLOWED_BYTES = 16 * MIB
_DEEPEST_NESTING = 3

_Unpacker = Callable[[IO[bytes]], Any]
_UNPACKERS: dict[bytes, _Unpacker] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda packed: _Zstandard(packed),
}
_OTHER_KINDS = {
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it first",
    b"Rar!": "a RAR archive; unpack it first",
    b"%PDF": "a PDF document, not a table",
}
_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,9})"[^>/]{0,200}>')
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    NotImplementedError,
    zstandard.ZstdError,
)
_NOT_DATA = {".md", ".pdf", ".html", ".png", ".jpg", ".doc", ".docx", ".py", ".ipynb"}


@dataclass(frozen=True, slots=True)
class Source:
    name: str
    kind: str  # text, dbn, parquet or workbook
    stream: IO[bytes]
    position: Callable[[], int]  # how far into the file on disk the reading has come


def open_sources(path: Path) -> Iterator[Source]:
    """Each source must be read before the next is asked for."""
    name = printable(path, 300)
    with ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not file.seekable():
                file = stack.enter_context(_copy(_Budget(name, LARGEST_BYTES).guard(file)))
        except (OSError, ValueError) as error:
            raise InputError(f"{name}: {getattr(error, 'strerror', None) or error}") from None
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        if size > LARGEST_BYTES:
            raise too_large(name, LARGEST_BYTES)
        budget = _Budget(name, min(LARGEST_BYTES, max(_ALWAYS_ALLOWED_BYTES, size * LARGEST_EXPANSION)))
        try:
            for member, kind, stream in _unpack(name, file, budget, 0):
                yield Source(member, kind, stream, file.tell)
        except (*_DAMAGE, UnicodeDecodeError) as error:
            raise _damaged(name, error) from None


def too_large(name: str, limit: int) -> InputError:
    return InputError(f"{name} is larger than the limit of {limit // MIB:,} MiB; split it")


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(f"{name} is damaged or cut short: {printable(error, 200)}")


@dataclass(slots=True)
class _Budget:
    """The bytes that everything unpacked from one file may add up to."""

    name: str
    limit: int
    used: int = 0

    def check(self, more: int) -> None:
        if self.used + more > self.limit:
            raise InputError(
                f"{self.name} expands past the limit, which is {LARGEST_EXPANSION} times its size "
                f"and {LARGEST_BYTES // MIB:,} MiB at most"
            )

    def guard(self, stream: IO[bytes]) -> IO[bytes]:
        return io.BufferedReader(_Guarded(stream, self), MIB)


class _Guarded(io.RawIOBase):
    def __init__(self, stream: IO[bytes], budget: _Budget) -> None:
        self._stream, self._budget = stream, budget

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._stream.read(len(buffer))
        except _DAMAGE as error:
            raise _damaged(self._budget.name, error) from None
        self._budget.check(len(data))
        self._budget.used += len(data)
        buffer[: len(data)] = data
        return len(data)


class _Zstandard:
    """The library's own reader takes a file that is cut short for a whole one."""

    _STEP = 1024  # of packed bytes, which can become 32 MiB at most

    def __init__(self, packed: IO[bytes]) -> None:
        self._packed, self._held = packed, bytearray()
        self._frame: Any = None

    def read(self, count: int) -> bytes:
        while len(self._held) < count and (piece := self._packed.read(self._STEP)):
            while piece:
                self._frame = self._frame or zstandard.ZstdDecompressor().decompressobj()
                self._held += self._frame.decompress(piece)
                piece, self._frame = (
                    (self._frame.unused_data, None) if self._frame.eof else (b"", self._frame)
                )
        if len(self._held) < count and self._frame:
            raise EOFError("the last frame does not end")
        data = bytes(self._held[:count])
        del self._held[:count]
        return data


@contextmanager
def _copy(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(stream, copy, MIB)
        copy.seek(0)
        yield copy


def _unpack(name: str, stream: Any, budget: _Budget, depth: int) -> Iterator[tuple[str, str, IO[bytes]]]:
    if depth > _DEEPEST_NESTING:
        raise InputError(f"{name} is packed more than {_DEEPEST_NESTING} times over; unpack it first")
    start = stream.peek(8)[:8]
    for magic, what in _OTHER_KINDS.items():
        if start.startswith(magic):
            raise InputError(f"{name} is {what}")
    for magic, unpacker in _UNPACKERS.items():
        if start.startswith(magic):
            unpacked = _checked(unpacker, stream, budget) if stream.seekable() else unpacker(stream)
            yield from _unpack(name, budget.guard(unpacked), budget, depth + 1)
            return
    if not start.startswith((b"PK\x03\x04", b"PK\x05\x06", b"PAR1", b"\xd0\xcf\x11\xe0")):
        yield name, "dbn" if re.match(rb"DBN[\x01-\x08]", start) else "text", stream
    elif not stream.seekable():
        with _copy(stream) as copy:
            yield from _unpack(name, copy, budget, depth)
    elif start.startswith(b"PK"):
        yield from _members(name, stream, budget, depth)
    else:
        yield name, "parquet" if start.startswith(b"PAR1") else "workbook", stream


def _checked(unpacker: _Unpacker, packed: IO[bytes], budget: _Budget) -> IO[bytes]:
    """Unpacking is far faster than parsing, so a first pass refuses a bomb early. A short result is kept."""
    trial, kept = _Budget(budget.name, _ALWAYS_ALLOWED_BYTES), io.BytesIO()
    stream = trial.guard(unpacker(packed))
    while piece := stream.read(MIB):
        trial.limit = min(budget.limit, max(trial.limit, packed.tell() * LARGEST_EXPANSION))
        if trial.used <= _ALWAYS_ALLOWED_BYTES:
            kept.write(piece)
    if trial.used <= _ALWAYS_ALLOWED_BYTES:
        kept.seek(0)
        return kept
    packed.seek(0)
    unpacked: IO[bytes] = unpacker(packed)
    return unpacked


def _members(
    name: str, stream: IO[bytes], budget: _Budget, depth: int
) -> Iterator[tuple[str, str, IO[bytes]]]:
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        if len(members) > MOST_MEMBERS:
            raise InputError(f"{name} holds more than the limit of {MOST_MEMBERS:,} files")
        size = sum(member.file_size for member in members)
        budget.check(size)
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{name} is locked with a password; unpack it first")
        if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
            if size > LARGEST_DOCUMENT_BYTES:
                raise too_large(f"{name}, unpacked,", LARGEST_DOCUMENT_BYTES)
            _check_extent(name, archive)
            stream.seek(0)
            yield name, "workbook", stream
            return
        members = [member for member in members if _is_data(member)]
        if not members:
            raise InputError(f"{name} is an archive with no data file in it")
        for member in sorted(members, key=lambda member: member.filename):
            with archive.open(member) as packed:
                inner = f"{name}/{printable(member.filename, 200)}"
                yield from _unpack(inner, budget.guard(packed), budget, depth + 1)


def _check_extent(name: str, workbook: zipfile.ZipFile) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away could exhaust the memory."""
    for part in workbook.namelist():
        if part.startswith("xl/worksheets/") and part.endswith(".xml"):
            rows = columns = 0
            for cell in _FILLED_CELL.finditer(workbook.read(part)):
                rows, columns = max(rows, int(cell[2])), max(columns, _column_number(cell[1]))
            if rows * columns > MOST_SHEET_CELLS:
                raise InputError(f"{name} has a sheet that spans more than {MOST_SHEET_CELLS:,} cells")


@cache
def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _is_data(member: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(member.filename.lower())
    aside = path.name.startswith((".", "readme", "license")) or "__macosx" in path.parts
    return member.file_size > 0 and not aside and path.suffix not in _NOT_DATA
