"""Numba's cache of compiled code, made safe across upgrades and processes, and quicker to load from."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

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


class KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches only a kernel's own file, and would keep old copies of what it calls.
        self._cache_file._source_stamp = _fingerprint(Path(function.__code__.co_filename))

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first load its whole compiler, which is slow. Compiled code needs only the runtime.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from filelock import FileLock

        # Two processes that save at once could give one file name to two signatures.
        with FileLock(Path(self.cache_path) / "kernels.lock"):
            super().save_overload(signature, compiled)
