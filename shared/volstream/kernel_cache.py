"""Numba's cache of compiled code, made safe across upgrades and processes, and quicker to load from."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba.core.caching import FunctionCache, IndexDataCacheFile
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


@cache
def _no_bitcode() -> Any:
    return binding.parse_assembly("").as_bitcode()


class _Index(IndexDataCacheFile):  # type: ignore[misc]
    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except (ImportError, AttributeError):  # an older release's, which names a type that has since moved
            return {}


class KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches only a kernel's own file, and would keep old copies of what it calls.
        stamp = _fingerprint(Path(function.__code__.co_filename))
        self._cache_file = _Index(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first load its whole compiler, which is slow. Compiled code needs only the runtime.
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            stored = self._cache_file.load(self._index_key(signature, context.codegen()))
            return None if stored is None else self._rebuild(context, *stored)

    def _rebuild(self, context: Any, library: Any, description: Any, *rest: Any) -> Any:
        """Parsing the bitcode is most of a load, and it is needed only to compile a caller of the kernel."""
        name, kind, (machine_code, bitcode) = library
        symbols = context.codegen()._engine._defined_symbols  # numba would list them from the bitcode
        symbols.update((description.llvm_func_name, description.llvm_cpython_wrapper_name))
        bare = (name, kind, (machine_code, _no_bitcode()))
        compiled = self._impl.rebuild(context, (bare, description, *rest))
        compiled.library._get_module_for_linking = cache(lambda: binding.parse_bitcode(bitcode))
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from filelock import FileLock

        # Two processes that save at once could give one file name to two signatures.
        with FileLock(Path(self.cache_path) / "kernels.lock"):
            super().save_overload(signature, compiled)
