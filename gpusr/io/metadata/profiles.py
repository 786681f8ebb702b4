"""ICC profiles, made by Little CMS."""

from functools import cache

import imagecodecs

# As x, y and Y.
D65 = 0.3127, 0.3290, 1.0
SRGB_PRIMARIES = 0.64, 0.33, 1.0, 0.30, 0.60, 1.0, 0.15, 0.06, 1.0
DATE = slice(24, 36)


@cache
def profile(name: str) -> bytes:
    """One of "srgb", "adobergb", "linear", "grey" and "linear grey"."""
    if name == "linear":
        made = imagecodecs.cms_profile("rgb", whitepoint=D65, primaries=SRGB_PRIMARIES, gamma=1.0)
    elif name.endswith("grey"):
        made = imagecodecs.cms_profile("gray", whitepoint=D65, gamma=2.2 if name == "grey" else 1.0)
    else:
        made = imagecodecs.cms_profile(name)
    # With a fixed date, the same job writes the same file.
    return bytes(made[: DATE.start] + bytes([7, 208, 0, 1, 0, 1]) + bytes(6) + made[DATE.stop :])
