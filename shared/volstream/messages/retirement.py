"""The order to retire an underlying. It travels among the quotes and snapshots, so it has a place in them."""

from typing import Literal

from pydantic import Field

from volstream.surface.document import Document

RETIRED = "retired"  # the reason that `status` gives
_START = b'{"retire":'


class Retirement(Document):
    """`retire` comes first and with no space before it, which is how an order is told from other records."""

    retire: str = Field(description="The underlying")
    version: Literal[1] = 1
    model: str | None = Field(None, description="By default, every model")
    cause: str = Field("an operator retired it", max_length=500)


def is_retirement(record: bytes) -> bool:
    return record.startswith(_START)
