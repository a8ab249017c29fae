"""The one way in which hot loops are compiled and cached."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


# The GIL is released, so that Kafka's heartbeats go on during a fit.
_COMMON = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_REORDERING = {"reassoc", "contract", "nsz"}
_PACKAGE = Path(__file__).parent


@cache
def _fingerprint(source: Path) -> bytes:
    """Of a file, and if it has kernels, of the library files that it imports from."""
    text = source.read_text(encoding="utf-8")
    digest = hashlib.sha256(text.encode())
    if "kernel\ndef " in text:
        for module in re.findall(r"^from volstream\.([\w.]+) import", text, re.MULTILINE):
            imported = _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
            if imported.is_file():
                digest.update(_fingerprint(imported))
    return digest.digest()


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(**_COMMON, **options)(function)
    # Numba watches only a kernel's own file, and would keep old copies of what it calls through an upgrade.
    if not numba.config.DISABLE_JIT:
        compiled._cache._cache_file._source_stamp = _fingerprint(Path(function.__code__.co_filename))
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
