"""Word that kernels are being compiled, for whoever wants to explain the wait."""

from collections.abc import Callable

# Each is called once, with "CPU" or "GPU".
compile_listeners: dict[str, Callable[[str], None]] = {}


def compiling(kind: str) -> None:
    if listener := compile_listeners.pop(kind, None):
        listener(kind)
