"""From the curves and colours of HDR and wide-gamut video to sRGB, by ITU-R BT.2100 and BT.2408."""

import numpy as np

from ..runtime.arrays import HostArray
from .colour import decode_srgb, encode_srgb, rolled_off

# As ITU-T H.273 numbers them.
PQ = 16
HLG = 18
CURVES = {PQ: "PQ", HLG: "HLG"}
# In cd/m²: the white of paper, and the peak of the display that HLG is meant for.
REFERENCE_WHITE = 203
HLG_PEAK = 1000
# To the primaries of sRGB: from those of BT.2020, and of Display P3.
TO_SRGB = {
    9: [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]],
    12: [[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]],
}
LUMINANCE = 0.2627, 0.6780, 0.0593  # of BT.2020's primaries


def coding_of(chunks: tuple[bytes, ...]) -> tuple[int, int] | None:
    """The primaries and the curve that PNG's chunks name."""
    return next(((each[4], each[5]) for each in chunks if each.startswith(b"cICP")), None)


def as_srgb(values: HostArray, primaries: int, curve: int) -> HostArray:
    """For code values (h, w, c) of 0..1. What is brighter than paper rolls off toward white."""
    values = values.clip(0, 1)
    if curve == PQ:
        power = values ** (1 / 78.84375)
        nits = 10_000 * (np.maximum(power - 0.8359375, 0) / (18.8515625 - 18.6875 * power)) ** (16384 / 2610)
        light = nits / REFERENCE_WHITE
    elif curve == HLG:
        scene = np.where(
            values <= 0.5, values**2 / 3, (np.exp((values - 0.55991073) / 0.17883277) + 0.28466892) / 12
        )
        luminance = (scene @ LUMINANCE)[..., None] if values.shape[2] == 3 else scene
        light = scene * luminance**0.2 * (HLG_PEAK / REFERENCE_WHITE)
    else:
        light = decode_srgb(values)
    if values.shape[2] == 3 and primaries in TO_SRGB:
        light = light @ np.transpose(TO_SRGB[primaries])
    return np.asarray(encode_srgb(rolled_off(light) if curve in CURVES else light))
