"""The one way in which hot loops are compiled.

Numba keys its cache on a kernel's own file. After changing a kernel that another file's kernel calls,
touch that other file too.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic. The GIL is released, so that Kafka's heartbeats go on during a fit."""
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered to vectorise. NaN and infinity keep their meaning."""
    flags = {"reassoc", "contract", "nsz"}
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=flags)(function))
