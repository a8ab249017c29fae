"""What the runner needs to know of a service."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from volstream_services.runtime.stage import Stage, Topic

_LATEST_BY_MODEL = (Topic.SURFACES, Topic.STATUS)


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

    def key(self, topic: Topic, underlying: str) -> bytes:
        return (underlying + self.key_suffix if topic in _LATEST_BY_MODEL else underlying).encode()
