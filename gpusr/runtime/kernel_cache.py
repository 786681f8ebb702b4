"""Numba's disk cache, made to notice all that a kernel is built from, and safe for several processes."""

import hashlib
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

# Numba looks only at a kernel's own file. These hold the compile flags and the lanes' instructions.
SHARED_SOURCES = ("compiled.py", "lanes.py")
# In seconds. After waiting so long for another process's kernel, a process compiles its own.
PATIENCE = 120


class KernelCache(FunctionCache):  # type: ignore[misc]
    """A process that lacks a kernel holds its lock while it compiles it. Others wait, and then load it."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = self._cache_file._source_stamp, _build()
        self._name = function.__name__
        self._held = ExitStack()

    def serve(self, dispatcher: Any) -> None:
        """Become its cache."""
        compile_signature = dispatcher.compile

        def compile_and_unlock(signature: Any) -> Any:
            with global_compiler_lock, self._held:
                return compile_signature(signature)

        dispatcher._cache = self
        dispatcher.compile = compile_and_unlock

    @property
    def is_empty(self) -> bool:
        return not self._cache_file._load_index()

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (loaded := super().load_overload(signature, context)) is None:
            self._held.enter_context(self._locked(f"{zlib.crc32(str(signature).encode()):x}"))
            loaded = super().load_overload(signature, context)
        return loaded

    def save_overload(self, signature: Any, data: Any) -> None:
        # All of a kernel's signatures share one index file.
        with self._locked("index"):
            super().save_overload(signature, data)

    @contextmanager
    def _locked(self, what: str) -> Iterator[None]:
        with ExitStack() as held:
            with suppress(OSError):  # A timeout is one too. Without the lock, work is only done twice.
                held.enter_context(FileLock(Path(self.cache_path, f"{self._name}.{what}.lock"), PATIENCE))
            yield


@cache
def _build() -> str:
    digest = hashlib.sha256()
    for name in SHARED_SOURCES:
        with suppress(OSError):  # A frozen program has no sources, and Numba then watches the program itself.
            digest.update(Path(__file__).with_name(name).read_bytes())
    return digest.hexdigest()
