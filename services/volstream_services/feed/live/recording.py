"""What a venue sent, saved as lines of JSON, and played back through the same adapter."""

import heapq
import json
import os
from base64 import b64decode, b64encode
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TextIO

import structlog

from volstream.errors import InputError
from volstream.market.quotes import Update
from volstream_services.feed.live.driver import Driver
from volstream_services.feed.live.settings import Request
from volstream_services.feed.live.venue import UNREADABLE, Message, VenueError
from volstream_services.feed.registry import open_venue

log = structlog.get_logger()

_FORMAT, _VERSION = "volstream-recording", 1


class Recorder:
    """Records nothing until it is opened. A full disk ends the recording, and not the feed."""

    def __init__(self) -> None:
        self._file: TextIO | None = None
        self._room, self._has_news = 0, False

    def open(self, folder: Path, request: Request) -> None:
        path = folder / f"{request.venue}-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}-{os.getpid()}.jsonl"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = path.open("x", encoding="ascii")
        except OSError as error:
            raise InputError(f"cannot record in {folder}: {error.strerror}") from None
        self._room = request.settings.record_bytes
        self._line({"format": _FORMAT, "version": _VERSION, "request": request.model_dump(mode="json")})

    def write(self, message: Message) -> None:
        if self._file:
            try:
                content = {"text": message.data.decode()}
            except UnicodeDecodeError:
                content = {"base64": b64encode(message.data).decode()}
            self._line({"at": message.at, "source": message.source, "status": message.status, **content})
            self._has_news = True

    def mark(self, event: str, **fields: object) -> None:
        if self._has_news or event != "take":
            self._line({"event": event, **fields}, flush=True)
            self._has_news = False

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            with suppress(OSError):
                file.close()

    def _line(self, fields: dict[str, Any], flush: bool = False) -> None:
        if self._file is None:
            return
        try:
            self._room -= self._file.write(json.dumps(fields) + "\n")
            if flush:
                self._file.flush()
            cause = "it has reached record_bytes" if self._room <= 0 else None
        except OSError as error:
            cause = str(error.strerror)
        if cause:
            log.warning("the recording ends here", cause=cause)
            self.close()


class _NoWire:
    """All that a venue asks for is in the recording already."""

    def _ignore(self, *_: Any, **__: Any) -> None:
        pass

    connect = send = answer = fetch = alarm = attach = _ignore


def recordings_in(paths: Sequence[Path]) -> list[Path]:
    """Those that the paths are or, as folders, hold. None if they are quote files."""
    found = [
        [each for each in (sorted(path.glob("*.jsonl")) if path.is_dir() else [path]) if _is_recording(each)]
        for path in paths
    ]
    if any(found) and not all(found):
        raise InputError(f"{paths[found.index([])]} is no recording: play recordings apart from quote files")
    return [path for each in found for path in each]


def _is_recording(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                return f'"{_FORMAT}"'.encode() in file.read(64)
    return False


def recorded_updates(paths: Sequence[Path]) -> Generator[Update, None, None]:
    yield from heapq.merge(*map(_play, paths), key=lambda update: update.time)


def _play(path: Path) -> Iterator[Update]:
    wire = _NoWire()
    with path.open("rb") as file:
        driver = Driver(open_venue(_request(path, file.readline())))
        for number, line in enumerate(file, 2):
            try:
                event, content = _event(json.loads(line) if line.strip() else {"event": ""})
            except UNREADABLE:
                if not line.endswith(b"\n"):  # the feed was killed as it wrote
                    return
                raise InputError(f"{path} line {number}: not a line of a recording") from None
            try:
                if event == "message":
                    driver.receive(content, wire)
                elif event == "begin":
                    driver.venue.begin(wire, content)
                elif event == "end":
                    driver.venue.end(content)
                elif event == "take":
                    yield from driver.take()
            except (VenueError, InputError) as error:
                log.warning("the recording holds a fault", line=number, cause=str(error))


def _event(fields: dict[str, Any]) -> tuple[str, Any]:
    if "event" in fields:
        return fields["event"], int(fields["at"]) if fields["event"] == "begin" else str(fields.get("cause"))
    data = fields["text"].encode() if "text" in fields else b64decode(fields["base64"])
    return "message", Message(str(fields["source"]), data, int(fields["at"]), int(fields["status"]))


def _request(path: Path, line: bytes) -> Request:
    try:
        header = json.loads(line)
        if header["version"] == _VERSION:
            return Request.model_validate(header["request"])
    except UNREADABLE:
        raise InputError(f"{path} line 1: not the header of a recording") from None
    raise InputError(f"{path}: only version {_VERSION} of the recording format is known")
