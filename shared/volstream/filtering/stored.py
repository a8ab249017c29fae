"""The base of everything in the filter's saved state. Arrays are kept as base64 of their bytes, exactly."""

from base64 import b64decode, b64encode
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator

from volstream.arrays import FloatArray


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)

    def changed(self, **fields: Any) -> Self:
        return self.model_copy(update=fields)


def _read(value: object) -> FloatArray:
    if isinstance(value, np.ndarray):
        return value
    if not isinstance(value, str):
        raise ValueError("an array must be base64 text")
    array = np.frombuffer(b64decode(value, validate=True), "<f8").astype(np.float64)
    if not len(array) or not np.isfinite(array).all():
        raise ValueError("an array must hold finite numbers")
    return array


def _write(array: FloatArray) -> str:
    return b64encode(array.astype("<f8", copy=False).tobytes()).decode()


Floats = Annotated[FloatArray, PlainValidator(_read), PlainSerializer(_write, when_used="json")]
