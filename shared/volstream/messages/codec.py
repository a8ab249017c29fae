"""Reading JSON messages, with one error for every way in which that can fail."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from volstream.errors import InputError
from volstream.market.reasons import Reason
from volstream.surface.document import first_problem

Message = TypeVar("Message", bound=BaseModel)


class UnreadableRecord(InputError):
    def __init__(self, reason: Reason, cause: str) -> None:
        super().__init__(cause)
        self.reason = reason


def decode(kind: type[Message], record: bytes) -> Message:
    try:
        message: Message = kind.__pydantic_validator__.validate_json(record)
    except ValidationError as error:
        unknown_version = any(problem["loc"] == ("version",) for problem in error.errors())
        reason = Reason.UNKNOWN_VERSION if unknown_version else Reason.UNREADABLE_RECORD
        raise UnreadableRecord(reason, first_problem(error)) from None
    return message


def encode(message: BaseModel) -> bytes:
    return message.__pydantic_serializer__.to_json(message)
