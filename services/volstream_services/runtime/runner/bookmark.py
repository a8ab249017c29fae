"""How a commit says where its checkpoints are.

The state topic grows by a whole book at each snapshot, far faster than Kafka compacts it, so reading it
through would make recovery slow. Instead the metadata of each committed offset lists the offsets of that
partition's checkpoints, and a successor reads only those.

A checkpoint may be older than its commit. The bookmark then says from which record a successor must step
again to catch up, and has version 2, so that a reader that knows nothing of this refuses it.
"""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Literal, Self

from pydantic import NonNegativeInt

from volstream.surface.document import Document
from volstream_services.runtime.runner.ownership import Claim

MAX_BOOKMARK_LENGTH = 4096  # Kafka's default for offset.metadata.max.bytes
PROGRESS_HEADER = "volstream-progress"


class Refused(Document):
    """How far the reference topic's bad records have had their dead letters."""

    topic_id: str
    before: dict[int, int]  # an offset, by partition


class Bookmark(Document):
    version: Literal[1, 2] = 1
    state_partition: NonNegativeInt
    screened: int
    gaps: list[NonNegativeInt]  # between one checkpoint's offset and the next, which is shorter to write
    replay_from: NonNegativeInt | None = None
    refused: Refused | None = None
    topic_id: str | None = None  # of the source topic, to which the offsets belong

    @classmethod
    def of(
        cls,
        state_partition: int,
        screened: int,
        offsets: Iterable[int],
        replay_from: int | None = None,
        refused: Refused | None = None,
        topic_id: str | None = None,
    ) -> Self:
        gaps = [later - earlier for earlier, later in pairwise([0, *sorted(offsets)])]
        return cls(
            version=1 if replay_from is None else 2,
            state_partition=state_partition,
            screened=screened,
            gaps=gaps,
            replay_from=replay_from,
            refused=refused,
            topic_id=topic_id,
        )

    @property
    def offsets(self) -> list[int]:
        return list(accumulate(self.gaps))


class Progress(Document):
    """The runner's own part of a checkpoint. It travels in a header, beside the stage's bytes."""

    version: Literal[1] = 1
    done: int
    published_at: float
    claim: Claim | None = None


def checkpoint_key(group: str, partition: int, underlying: str) -> bytes:
    return f"{group}/{partition}/{underlying}".encode()
