"""What the runner needs to know of a service."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from volstream.messages.retirement import Retirement
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Output, Stage, Topic

_LATEST_BY_MODEL = (Topic.SURFACES, Topic.STATUS)


class Legacy(NamedTuple):
    """What the topics tell of an underlying whose state is lost."""

    underlying: str
    state: Any  # to go on from, or None
    endings: Sequence[Output] = ()  # of what was left open
    origin: int | None = None  # the partition that left it so


@dataclass(frozen=True, slots=True)
class Role:
    stage: Stage[Any]
    group: str  # without the topic prefix
    source: Topic
    product: str  # what it publishes and what a step is called, as they appear in metric names
    step_name: str = "step"
    key_suffix: str = ""
    is_whole: Callable[[bytes], bool] | None = None  # a whole record makes the one before it needless
    warm_up: Callable[[], None] | None = None  # loads its kernels, before it joins the group
    # Steps as many of the first records as are replayable and give nothing, and says how many those are.
    absorb: Callable[[Any, Iterable[bytes]], tuple[Any, int]] | None = None
    # Gives a piece of work, if there is any, that no result depends on. It is done while no record waits.
    chore: Callable[[], Callable[[], None] | None] | None = None
    joins_reference: bool = False  # its stage is given the reference topic's data at each step
    # The last outputs of an underlying that is retired, or None if the order is for another service.
    retire: Callable[[Any, Retirement, datetime], Sequence[Output] | None] | None = None
    # Those of one that has moved to another partition. Only a role that owns what is published has this: it
    # works on an underlying in the key's home partition alone, and retires what it forgets.
    hand_over: Callable[[Any, datetime], Sequence[Output]] | None = None
    legacies: Callable[[Settings], Iterable[Legacy]] | None = None
    watch: Callable[[Any, float], Mapping[str, float]] | None = None  # gauges of a state, at a wall time
    seat: Topic | None = None  # to which the group subscribes, if its workers may differ in their source
    # When it is behind: takes in a record that amends the last, and leaves the rest to the next step.
    pass_over: Callable[[Any, bytes], Any] | None = None
    replay: Callable[[Any, bytes], Any] | None = None  # the state after a record that is stepped again
    # A checkpoint waits for this long at most, and a successor has at most so much work to do again.
    save_seconds: float = 5
    replay_seconds: float = 2

    def key(self, topic: Topic, underlying: str) -> bytes:
        return (underlying + self.key_suffix if topic in _LATEST_BY_MODEL else underlying).encode()
