"""The `gpusr` command: argument parsing and messages only."""

import os
import sys
import warnings

from ..runtime.notices import compile_listeners
from .commands import app
from .terminal import complain
from .wording import with_flags

# What the library raises for bad input or a missing part. Anything else is a bug, and keeps its traceback.
EXPECTED = (ValueError, OSError, RuntimeError, ImportError, MemoryError)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a file's name may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: complain("warning", message)
    compile_listeners.update(dict.fromkeys(("CPU", "GPU"), _explain_the_wait))
    try:
        app(prog_name="gpusr")
    except EXPECTED as error:
        if os.environ.get("GPUSR_DEBUG"):
            raise
        complain("error", with_flags(str(error)) or type(error).__name__)
        sys.exit(1)
    finally:
        compile_listeners.clear()


def _explain_the_wait(kind: str) -> None:
    complain("note", f"compiling {kind} kernels, which can add half a minute to this run")
