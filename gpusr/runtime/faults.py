"""Tells a failure of the GPU, its driver or its libraries from bad input and from bugs."""

LIBRARIES = ("cuda", "cupy", "cupy_backends", "OpenGL")


class DeviceError(RuntimeError):
    """Another back end may not meet it."""


def is_device_fault(error: BaseException) -> bool:
    return isinstance(error, DeviceError) or type(error).__module__.partition(".")[0] in LIBRARIES


def in_one_line(error: BaseException) -> str:
    """A compiler's log can run to pages, and names the cause first."""
    text = " ".join(str(error).split()) or type(error).__name__
    return text if len(text) <= 240 else f"{text[:240]}…"
