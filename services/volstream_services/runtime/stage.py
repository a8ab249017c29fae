"""What a stage is: a plain object with no I/O and no clock, which takes one underlying one step on.

The Kafka runner and `backtest` drive the same stages. `now` is the driver's wall time. A stage only stamps
it on its messages, so a replay gives the same results at any speed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from volstream.market.reasons import Reason

State = TypeVar("State")

TOMBSTONE = b""  # as an output, it is written as a null value

_NOTHING: Mapping[Any, Any] = MappingProxyType({})


class Topic(StrEnum):
    """Names without their prefix, which is a setting."""

    QUOTES = "quotes"
    REFERENCE = "reference"
    SNAPSHOTS = "snapshots"
    CHANGES = "changes"
    SURFACES = "surfaces"
    ALERTS = "alerts"
    FILTER = "filter"
    STATUS = "status"
    STATE = "state"
    DEAD_LETTER = "dead-letter"


@dataclass(frozen=True, slots=True)
class Output:
    """A record to publish, under the key of the underlying that was stepped."""

    topic: Topic
    value: bytes


class Step(NamedTuple, Generic[State]):
    state: State
    outputs: Sequence[Output] = ()
    rejections: Mapping[Reason, int] = _NOTHING
    gauges: Mapping[str, float] = _NOTHING  # the underlying's, by unprefixed metric name
    event_time: datetime | None = None  # of the snapshot or surface that this step published
    quoted_at: datetime | None = None  # when the feed made the newest quote behind that
    problem: str | None = None  # for the log: why nothing was published
    replayable: bool = False  # the record and the state before it decided `state`, so a checkpoint can wait
    refused: Reason | None = None  # why the whole record was not used. It is in `rejections` too


class Stage(Protocol[State]):
    """One that joins reference data is also given the `Reference` in force, after `now`.

    It is given none when a successor steps a record again, and must then go on with what its state records.
    So a step that changes what is recorded is not `replayable`.
    """

    def start(self, underlying: str) -> State: ...

    def step(self, state: State, record: bytes, now: datetime) -> Step[State]:
        """Raises `volstream.messages.codec.UnreadableRecord` for a dead letter. Never alters `state`."""

    def quiet(self, state: State, now: datetime) -> Step[State]:
        """No record has come for this underlying for a while, or the input has ended."""

    def save(self, state: State) -> bytes:
        """A checkpoint: versioned data, from which `load` goes on exactly as `state` would."""

    def load(self, checkpoint: bytes) -> State:
        """Raises `UnreadableRecord` for a damaged checkpoint."""
