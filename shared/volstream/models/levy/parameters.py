"""Reading and checking parameters. The limits lie far beyond any market, and keep the arithmetic finite."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, cast

from volstream.errors import InputError

Range = tuple[float, float]

VOL: Range = (1e-4, 20.0)
VARIANCE_RATE: Range = (1e-8, 100.0)
DRIFT: Range = (-100.0, 100.0)
ARRIVAL_RATE: Range = (1e-8, 1e8)
# Rises of mean size one would make the forward infinite.
RISE_SCALE: Range = (1e-6, 0.9999)
FALL_SCALE: Range = (1e-6, 100.0)


def checked(model: str, name: str, value: Any, allowed: Range) -> float:
    low, high = allowed
    if type(value) is float and low <= value <= high:  # a fit builds thousands of models
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= cast(float, value) <= high:
        raise InputError(f"{model}: {name} must be a number from {low:g} to {high:g}, not {value!r:.40}")
    return float(value)


def in_order(model: str, given: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    """The values of `names`. Case is ignored, and so is the underscore that makes `lambda_` legal Python."""
    keys, values = [name.lower() for name in names], dict[str, Any]()
    for name, value in given.items():
        key = str(name).lower().removesuffix("_")
        if key not in keys:
            raise InputError(f"{model} has no parameter {name!r:.40}: it takes {', '.join(names)}")
        if key in values:
            raise InputError(f"{model}: {name} is given twice")
        values[key] = value
    if missing := [name for name, key in zip(names, keys, strict=True) if key not in values]:
        raise InputError(f"{model} needs {', '.join(missing)}: it takes {', '.join(names)}")
    return [values[key] for key in keys]
