"""Multi-frame super-resolution with van der Walt and Herbst's polygon operator.

    burst = gpusr.read_frames("my_burst/")
    gpusr.reconstruct(burst, zoom=2).save("sharp.png")

A point is (x, y) = (column, row), and pixel centres lie on integers. Only the names below are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .version import __version__

if TYPE_CHECKING:
    from .camera.burst import Burst
    from .geometry.lens import Lens
    from .io.reading import read_frames
    from .operators.building import bilinear_operator, polygon_operator
    from .operators.public import Operator
    from .pipeline.alignment import register
    from .pipeline.reconstruction import reconstruct
    from .pipeline.result import Result
    from .registration.outcome import Registration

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
    "Burst": "camera.burst",
    "Lens": "geometry.lens",
    "Operator": "operators.public",
    "Registration": "registration.outcome",
    "Result": "pipeline.result",
    "bilinear_operator": "operators.building",
    "polygon_operator": "operators.building",
    "read_frames": "io.reading",
    "reconstruct": "pipeline.reconstruction",
    "register": "pipeline.alignment",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'gpusr' has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return __all__
