"""How a commit says where its checkpoints are.

The state topic grows by a whole book at each snapshot, far faster than Kafka compacts it, so reading it
through would make recovery slow. Instead the metadata of each committed offset lists the offsets of that
partition's checkpoints, and a successor reads only those.

A checkpoint may be older than its commit. The bookmark then says from which record a successor must step
again to catch up, and has version 2, so that a reader that knows nothing of this refuses it.

The metadata holds 4 KB. A partition with more checkpoints than fit there has an `Index` of them in the state
topic, and its bookmark, of version 3, lists only those that have been written since.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Literal, Self

from pydantic import NonNegativeInt, ValidationError

from volstream.surface.document import Document
from volstream_services.runtime.runner.ownership import Claim
from volstream_services.runtime.stage import Topic

MAX_BOOKMARK_LENGTH = 4096  # Kafka's default for offset.metadata.max.bytes
INDEX_NAME = "@index"  # no underlying can have it
PROGRESS_HEADER = "volstream-progress"


class Refused(Document):
    """How far the reference topic's bad records have had their dead letters."""

    topic_id: str
    before: dict[int, int]  # an offset, by partition


class Bookmark(Document):
    version: Literal[1, 2, 3] = 1
    state_partition: NonNegativeInt
    screened: int
    gaps: list[NonNegativeInt]  # between one checkpoint's offset and the next, which is shorter to write
    replay_from: NonNegativeInt | None = None
    refused: Refused | None = None
    topic_id: str | None = None  # of the source topic, to which the offsets belong
    index: NonNegativeInt | None = None  # its offset
    heard_at: int | None = None  # in milliseconds: all records written before then have been stepped

    @classmethod
    def of(
        cls,
        state_partition: int,
        screened: int,
        offsets: Iterable[int],
        replay_from: int | None = None,
        refused: Refused | None = None,
        topic_id: str | None = None,
        index: int | None = None,
        heard_at: int | None = None,
    ) -> Self:
        gaps = [later - earlier for earlier, later in pairwise([0, *sorted(offsets)])]
        return cls(
            version=3 if index is not None else 1 if replay_from is None else 2,
            state_partition=state_partition,
            screened=screened,
            gaps=gaps,
            replay_from=replay_from,
            refused=refused,
            topic_id=topic_id,
            index=index,
            heard_at=heard_at,
        )

    @property
    def offsets(self) -> list[int]:
        return list(accumulate(self.gaps))


class Index(Document):
    version: Literal[1] = 1
    offsets: dict[str, NonNegativeInt]  # by underlying


class Moved(Document):
    """In place of a bookmark, while the partition is read from another topic and committed there."""

    version: Literal[4] = 4
    moved_to: Topic

    @classmethod
    def topic_in(cls, metadata: str) -> Topic | None:
        with suppress(ValidationError):
            return cls.model_validate_json(metadata).moved_to
        return None


class Progress(Document):
    """The runner's own part of a checkpoint. It travels in a header, beside the stage's bytes."""

    version: Literal[1] = 1
    done: int
    published_at: float
    claim: Claim | None = None


def checkpoint_key(group: str, partition: int, underlying: str) -> bytes:
    return f"{group}/{partition}/{underlying}".encode()
