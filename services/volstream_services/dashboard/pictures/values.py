"""Turning results into compact JSON."""

from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic_core import to_json

Picture = dict[str, Any]


def instant(time: datetime) -> int:
    return round(time.timestamp() * 1000)


def rounded(values: ArrayLike, digits: int = 6) -> Any:
    """Lists of numbers with that many significant digits."""
    numbers = np.asarray(values, dtype=np.float64)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.abs(numbers))), 0, 22)
        return (np.rint(numbers * scale) / scale).tolist()


def as_json(value: object) -> str:
    return to_json(value, inf_nan_mode="null").decode()
