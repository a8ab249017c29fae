"""What a calibrator that follows `changes` remembers besides, and its part of the checkpoint."""

import base64
import zlib
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate, pairwise
from typing import Literal, Self

import numpy as np
from pydantic import AwareDatetime

from volstream.errors import InputError
from volstream.market.carry import Carry
from volstream.market.quotes import Quotes
from volstream.messages.advanced import Appraisal
from volstream.messages.changes import Frame, load_frame, save_frame
from volstream.messages.codec import decode, encode
from volstream.surface.document import CarryDocument, Document
from volstream_services.calibrator.standing import Standing


class _Header(Document):
    version: Literal[1] = 1
    renewed_at: AwareDatetime | None
    carry: CarryDocument | None
    appraisal: Appraisal | None
    arrays: dict[str, tuple[str, list[int]]]
    sizes: list[int]


@dataclass(frozen=True, slots=True, eq=False)
class Watch:
    frame: Frame
    renewed_at: datetime | None = None  # when a surface was last published or tried. None calls for a fit
    standing: Standing | None = None  # none if the chain gave no forward
    appraisal: Appraisal | None = None  # none if it gave no surface
    carry: Carry | None = None  # of the last snapshot, if it gave no surface to hold it
    seen: Quotes | None = None  # those last looked at, while changes are being passed over

    def to_text(self) -> str:
        arrays = self.standing.arrays() if self.standing else {}
        parts = [each.tobytes() for each in arrays.values()]
        header = _Header.model_construct(
            renewed_at=self.renewed_at,
            carry=CarryDocument.of(self.carry) if self.carry else None,
            appraisal=self.appraisal,
            arrays={name: (each.dtype.str, list(each.shape)) for name, each in arrays.items()},
            sizes=list(map(len, parts)),
        )
        packed = zlib.compress(b"".join([encode(header), b"\n", *parts]), 1)
        return " ".join(base64.b64encode(each).decode() for each in (packed, save_frame(self.frame)))

    @classmethod
    def from_text(cls, text: str) -> Self:
        try:
            packed, frame = map(base64.b64decode, text.split(" "))
            line, _, body = zlib.decompress(packed).partition(b"\n")
            header = decode(_Header, line)
            places = pairwise(accumulate(header.sizes, initial=0))
            arrays = {
                name: np.frombuffer(body[start:stop], kind).reshape(shape).copy()
                for (name, (kind, shape)), (start, stop) in zip(header.arrays.items(), places, strict=True)
            }
            standing = Standing(**arrays) if arrays else None
            carry = header.carry.to_carry() if header.carry else None
            return cls(load_frame(frame), header.renewed_at, standing, header.appraisal, carry)
        except (ValueError, TypeError, zlib.error) as error:
            raise InputError(f"its chain is damaged: {error}") from None
