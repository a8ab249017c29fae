"""Rows in time order, however many there are: sorted runs go to a temporary file, and are merged from it."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volstream.errors import InputError

ROW = np.dtype(
    [(name, np.int64) for name in ("time", "quoted_at", "expiry", "traded_at")]
    + [(name, np.float64) for name in ("strike", "bid", "ask", "bid_size", "ask_size", "forward", "spot")]
    + [("open_interest", np.float64), ("table", np.int32), ("underlying", np.int32), ("is_call", np.bool_)]
)
Rows = NDArray[Any]  # of ROW
NO_TIME = np.iinfo(np.int64).min

MOST_ROWS_AT_ONE_TIME = 5_000_000
_IN_MEMORY_BYTES = 8 << 20
_MERGE_ROWS = 100_000  # read ahead, over all the runs that overlap
_FEWEST_ROWS = 64


def sorted_by(rows: Rows, *keys: str) -> Rows:
    """Stable, by the first key first. On records `take` is ten times as fast as indexing."""
    return rows.take(np.lexsort([rows[key] for key in reversed(keys)]))


@dataclass(slots=True)
class Run:
    offset: int
    count: int
    next_time: int
    time: int | None = None  # set when the whole run turns out to be one picture, taken at this time

    @property
    def start(self) -> int:
        return self.next_time if self.time is None else self.time


class Spool:
    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115 (closed by close)
        self._size = 0

    def close(self) -> None:
        self._file.close()

    def add(self, rows: Rows) -> Run:
        rows = sorted_by(rows, "time")
        return Run(self._write(rows), len(rows), int(rows["time"][0]))

    def add_apart(self, rows: Rows) -> list[tuple[int, Run]]:
        """A run for each underlying, with its number. In its own run, each is underlying 0."""
        rows = sorted_by(rows, "underlying", "time")
        starts = np.flatnonzero(np.diff(rows["underlying"], prepend=-1))
        numbers, times = rows["underlying"][starts].tolist(), rows["time"][starts].tolist()
        rows["underlying"] = 0
        offset, spans = self._write(rows), pairwise([*starts.tolist(), len(rows)])
        return [
            (number, Run(offset + start * ROW.itemsize, stop - start, time))
            for number, time, (start, stop) in zip(numbers, times, spans, strict=True)
        ]

    def _write(self, rows: Rows) -> int:
        offset = self._size
        try:
            self._file.seek(offset)
            self._file.write(rows.tobytes())
        except OSError as error:
            raise InputError(
                f"cannot write to {tempfile.gettempdir()}: {error.strerror}; set TMPDIR"
            ) from None
        self._size += rows.nbytes
        return offset

    def read(self, runs: Sequence[Run]) -> Rows:
        """Whole runs, one after another."""
        parts = [
            _rows(b"".join([self._bytes(run, 0, run.count) for run in alike]), time)
            for time, alike in groupby(runs, lambda run: run.time)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def blocks(self, runs: Sequence[Run]) -> Iterator[Rows]:
        """Sorted by time, and within a time as added. No time is split between two blocks."""
        if 0 < sum(run.count for run in runs) <= _MERGE_ROWS:
            yield sorted_by(self.read(runs), "time")
            return
        cursors = [_Cursor(run, run.start, np.empty(0, ROW)) for run in runs]
        while cursors:
            unread = [cursor for cursor in cursors if cursor.done < cursor.run.count]
            earliest = min((cursor.frontier for cursor in unread), default=0)
            begun = [cursor for cursor in unread if cursor.done or cursor.frontier == earliest]
            share = max(_FEWEST_ROWS, _MERGE_ROWS // max(len(begun), 1))
            for cursor in begun:
                if cursor.frontier == earliest or len(cursor.held) < share // 2:
                    self._advance(cursor, share)
            horizon = min((each.frontier for each in unread if each.done < each.run.count), default=None)
            parts = [cursor.take_before(horizon) for cursor in cursors if len(cursor.held)]
            cursors = [cursor for cursor in cursors if len(cursor.held) or cursor.done < cursor.run.count]
            if sum(len(cursor.held) for cursor in cursors) > MOST_ROWS_AT_ONE_TIME:
                raise InputError(f"more than the limit of {MOST_ROWS_AT_ONE_TIME:,} rows share one time")
            if len(rows := np.concatenate(parts)):
                yield sorted_by(rows, "time")

    def _bytes(self, run: Run, start: int, count: int) -> bytes:
        self._file.seek(run.offset + start * ROW.itemsize)
        return self._file.read(min(count, run.count - start) * ROW.itemsize)

    def _advance(self, cursor: "_Cursor", count: int) -> None:
        rows = _rows(self._bytes(cursor.run, cursor.done, count), cursor.run.time)
        cursor.done += len(rows)
        cursor.frontier = int(rows["time"][-1])
        cursor.held = np.concatenate([cursor.held, rows])


def _rows(data: bytes, time: int | None) -> Rows:
    rows = np.frombuffer(bytearray(data), ROW)
    if time is not None:
        unstated = (rows["quoted_at"] == NO_TIME) | (rows["quoted_at"] > time)
        rows["time"], rows["quoted_at"][unstated] = time, time
    return rows


@dataclass(slots=True)
class _Cursor:
    run: Run
    frontier: int  # no unread row is earlier than this
    held: Rows
    done: int = 0

    def take_before(self, horizon: int | None) -> Rows:
        count = len(self.held) if horizon is None else np.searchsorted(self.held["time"], horizon)
        taken, self.held = self.held[:count], self.held[count:].copy() if count else self.held
        return taken
