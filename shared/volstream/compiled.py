"""The one way in which hot loops are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

from volstream.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


# The GIL is released, so that Kafka's heartbeats go on during a fit.
_COMMON = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_REORDERING = {"reassoc", "contract", "nsz"}


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_COMMON, **options)(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = KernelCache(function)
    return compiled


def kernel(function: Function) -> Function:
    """Compile with IEEE arithmetic."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    return _compile(function, fastmath=_REORDERING)


def inner_kernel(function: Function) -> Function:
    """For a kernel that makes and returns no array. It counts no references, so calling it is cheap."""
    return _compile(function, _nrt=False)


def inner_vector_kernel(function: Function) -> Function:
    return _compile(function, _nrt=False, fastmath=_REORDERING)


@inner_kernel
def unsigned(index: int) -> Any:
    """An index that is never negative. Kernels check a signed one at every use, which stops vectorising."""
    return np.uint64(index)
