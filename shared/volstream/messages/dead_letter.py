"""A message of the dead-letter topic: a record that a service could not use, where it was, and why."""

from base64 import b64decode, b64encode
from typing import Any, Literal, Self

from pydantic import AwareDatetime, Field

from volstream.surface.document import Document


class DeadLetter(Document):
    version: Literal[1] = 1
    underlying: str = Field(description="The record's key, as text; empty if it had none")
    time: AwareDatetime = Field(description="When the service refused the record")
    group: str = Field(description="The consumer group of that service")
    topic: str
    partition: int
    offset: int
    reason: str = Field(description="The label under which metrics count it")
    cause: str
    size: int = Field(description="The length of the whole record, in bytes")
    encoding: Literal["utf-8", "base64"]
    record: str = Field(description="The record as it came; only its start, if it is very large")

    @classmethod
    def of(cls, record: bytes, keep_bytes: int, **fields: Any) -> Self:
        kept = record[:keep_bytes]
        try:
            return cls(size=len(record), encoding="utf-8", record=kept.decode(), **fields)
        except UnicodeDecodeError:
            return cls(size=len(record), encoding="base64", record=b64encode(kept).decode(), **fields)

    def record_bytes(self) -> bytes:
        return b64decode(self.record) if self.encoding == "base64" else self.record.encode()
