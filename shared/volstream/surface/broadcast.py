"""Lets a function of one instant take a date, a tenor, or an array of expiries."""

import inspect
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from datetime import datetime
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from volstream.errors import InputError
from volstream.numerics.arguments import common_shape
from volstream.surface.expiries import Expiries, as_array
from volstream.surface.greeks import Greeks

Rest = ParamSpec("Rest")
Result = TypeVar("Result")

_BY_CONTRACT = ("strikes", "right", "delta")


def over_expiries(
    function: Callable[Concatenate[Any, datetime, Rest], Result],
) -> Callable[Concatenate[Any, Expiries, Rest], Result]:
    """For a function of a surface and an `expiry`. Strikes, rights and deltas broadcast with expiries."""
    signature, call = inspect.signature(function), cast(Callable[..., Any], function)

    @wraps(function)
    def spread(surface: Any, expiry: Any, *rest: Any, **named: Any) -> Any:
        if isinstance(expiry, datetime) and expiry.tzinfo:
            return function(surface, expiry, *rest, **named)
        expiries = as_array(expiry)
        if not expiries.ndim:
            return function(surface, surface.expiry(expiries[()]), *rest, **named)
        if not expiries.size:
            raise InputError("give at least one expiry")
        arguments = dict(list(signature.bind(surface, expiry, *rest, **named).arguments.items())[2:])
        arrays = {name: np.asarray(arguments[name]) for name in _BY_CONTRACT if name in arguments}
        shape = common_shape({"expiry": expiries.shape} | {name: each.shape for name, each in arrays.items()})
        flat = {name: np.broadcast_to(each, shape).ravel() for name, each in arrays.items()}
        groups: dict[Any, list[int]] = defaultdict(list)
        for row, each in enumerate(np.broadcast_to(expiries, shape).ravel().tolist()):
            groups[each if isinstance(each, Hashable) else str(each)].append(row)
        parts = [
            call(surface, surface.expiry(each), **arguments | {name: x[rows] for name, x in flat.items()})
            for each, rows in groups.items()
        ]

        def joined(values: list[Any]) -> Any:
            whole = np.empty(math.prod(shape))
            for rows, own in zip(groups.values(), values, strict=True):
                whole[rows] = own
            return whole.reshape(shape)

        if parts and isinstance(parts[0], Greeks):
            return Greeks(**{name: joined([each[name] for each in parts]) for name in dict(parts[0])})
        return joined(parts)

    return cast(Any, spread)
