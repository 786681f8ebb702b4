"""The `gpusr` command: argument parsing and messages only."""

import os
import sys
import warnings

from .commands import app
from .terminal import complain

# What the library raises for bad input or a missing part. Anything else is a bug, and keeps its traceback.
EXPECTED = (ValueError, OSError, RuntimeError, ImportError, MemoryError)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a file's name may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: complain("warning", message)
    try:
        app(prog_name="gpusr")
    except EXPECTED as error:
        if os.environ.get("GPUSR_DEBUG"):
            raise
        complain("error", str(error) or type(error).__name__)
        sys.exit(1)
