"""Multi-frame super-resolution with van der Walt and Herbst's polygon operator.

    burst = gpusr.read_frames("my_burst/")
    gpusr.reconstruct(burst, zoom=2).save("sharp.png")

A point is (x, y) = (column, row), and pixel centres lie on integers. Only the names below are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .version import __version__

if TYPE_CHECKING:
    from .alignment import register
    from .burst import Burst
    from .geometry.lens import Lens
    from .io.reading import read_frames
    from .operators.public import Operator, bilinear_operator, polygon_operator
    from .reconstruction import reconstruct
    from .registration.outcome import Registration
    from .result import Result

__all__ = [
    "Burst",
    "Lens",
    "Operator",
    "Registration",
    "Result",
    "__version__",
    "bilinear_operator",
    "polygon_operator",
    "read_frames",
    "reconstruct",
    "register",
]

# Each loads on first use, which keeps `import gpusr` quick.
_HOMES = {
    "Burst": "burst",
    "Lens": "geometry.lens",
    "Operator": "operators.public",
    "Registration": "registration.outcome",
    "Result": "result",
    "bilinear_operator": "operators.public",
    "polygon_operator": "operators.public",
    "read_frames": "io.reading",
    "reconstruct": "reconstruction",
    "register": "alignment",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'gpusr' has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return __all__
