"""A frame's exposure, as its file states it."""

from typing import NamedTuple


class Exposure(NamedTuple):
    """Each part is None where the file does not give it."""

    seconds: float | None = None
    f_number: float | None = None
    iso: float | None = None

    @property
    def signal(self) -> float | None:
        """In proportion to the value that a given light makes.

        The shutter and the aperture gather the light. The ISO only amplifies it, and its noise with it.
        """
        return self.seconds and self.seconds / (self.f_number or 1) ** 2 * (self.iso or 1)
