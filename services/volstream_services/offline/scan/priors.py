"""Each underlying's prior, from a file with a surface on each line."""

import json
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from io import TextIOWrapper
from itertools import count
from pathlib import Path

from volstream.errors import InputError
from volstream.market.files.wording import printable
from volstream.messages.codec import UnreadableRecord, decode
from volstream.surface.document import SurfaceDocument
from volstream_services.offline.surface_files import LARGEST_SURFACE_BYTES, file_error

_MOST_NAMED_LINES = 5


def first_model(path: Path) -> str:
    """Refuses a file that holds no surface."""
    problems: list[str] = []
    for document, _ in surface_lines(path, problems):
        return document.model
    cause = problems[0] if problems else f"{path} is empty"
    raise InputError(f"{cause}. --prior takes a surface on each line, as --surfaces writes them")


def read_priors(
    path: Path, model: str, times: Mapping[str, datetime], note: Callable[[str], None]
) -> dict[str, str]:
    """For each underlying, the text of its latest surface of `model` that is not after its time."""
    problems: list[str] = []
    latest: dict[str, tuple[datetime, str]] = {}
    for document, line in surface_lines(path, problems):
        name, time = document.underlying, document.time
        if document.model == model and name in times and latest.get(name, (time,))[0] <= time <= times[name]:
            latest[name] = time, line
    for problem in problems[:_MOST_NAMED_LINES]:
        note(f"Warning: left out {problem}.")
    if len(problems) > _MOST_NAMED_LINES:
        note(f"Warning: left out {len(problems) - _MOST_NAMED_LINES:,} more lines of {path}.")
    if cold := len(times) - len(latest):
        note(f"{path} has no earlier {model} surface for {cold:,} of {len(times):,} underlyings.")
    return {name: line for name, (_, line) in latest.items()}


def surface_lines(path: Path, problems: list[str]) -> Iterator[tuple[SurfaceDocument, str]]:
    try:
        with path.open("rb") as file:
            lines = TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), "replace")
            for number in count(1):
                if not (line := lines.readline(LARGEST_SURFACE_BYTES + 1)):
                    return
                if len(line) > LARGEST_SURFACE_BYTES:
                    limit = f"{LARGEST_SURFACE_BYTES >> 20} MiB"
                    raise InputError(f"{path} line {number} is over the limit of {limit} for a surface")
                try:
                    if text := line.lstrip("\ufeff").strip():
                        yield decode(SurfaceDocument, text.encode()), text
                except UnreadableRecord as error:
                    problems.append(f"{path} line {number}: not a surface: {printable(error, 200)}")
    except OSError as error:
        raise file_error(path, error) from None
