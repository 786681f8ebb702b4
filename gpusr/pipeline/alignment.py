"""`register`: the steps of estimation that place the frames, by themselves."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from numpy.typing import ArrayLike

from ..camera.burst import Frames
from ..geometry.extent import TooWideError
from ..geometry.lens import Lens
from ..operators.backend import Backend
from ..registration.outcome import Registration
from ..runtime.progress import Progress, Reporter
from ..runtime.threads import serial_blas
from .checks import check_reference
from .estimation import PLACING, run_on_grey_frames
from .extent import UNION
from .left_out import left_out
from .request import Request
from .steps.state import State


class _Default(int):
    """Tells a default from the same number given."""


FIRST = _Default(0)


class _ByPictures(Request):
    """`register` finds the motion in the pictures, even if their files have world coordinates."""

    implies_wcs = False


def register(
    frames: Frames,
    reference: int | str = FIRST,
    motion: str = "auto",
    *,
    masks: ArrayLike | None = None,
    roi: Sequence[int] | None = None,
    cfa: str | None = None,
    lens: Lens | None = None,
    progress: Reporter | None = None,
) -> Registration:
    """Find each frame's motion, to a fraction of a pixel: in a burst, a bracket or a wide field.

    Parameters
    ----------
    frames : (k, h, w) or (k, h, w, c) array, list of arrays, or Burst
    reference : int or str
        A frame's index, or "auto" for the sharpest. If it is left out, it is the first frame, unless that is
        blank, foreign, or much softer or worse exposed than the best; a 0 that is given holds even for a bad
        one.
    motion : str
        "translation", "similarity", "affine", "homography", or "auto" for the simplest that the data support.
    roi : (x, y, width, height), optional
        In pixels of the reference that is named, or else of the first frame. Only this subject is followed.
    masks, cfa, lens, progress : optional
        As in `reconstruct`.

    Returns
    -------
    Registration

    Raises
    ------
    ValueError
        If an argument cannot be used, or the reference is blank.

    Warns
    -----
    UserWarning
        Of each frame that cannot be aligned.

    Examples
    --------
    >>> from scipy import ndimage
    >>> scene = ndimage.gaussian_filter(np.random.default_rng(0).random((70, 70)), 1.5)
    >>> gpusr.register([scene[:64, :64], scene[2:66, 5:69]]).transforms[1, :2, 2].round(1).tolist()
    [5.0, 2.0]
    """
    request = _ByPictures(
        frames,
        zoom=1,
        method="stack",
        reference=None if reference is FIRST else reference,
        motion=motion,
        masks=masks,
        roi=roi,
        cfa=cfa,
        lens=lens,
    )
    check_reference(reference, request.reader.burst)  # It refuses "mean", which only a solve can give.
    state = _placed(request, progress)
    if roi is None and len(state.model.frames) < len(state.candidates):
        # The lost frames may lie further off. A sweep that no plane can hold keeps those that were found.
        with suppress(TooWideError):
            wide = _placed(replace(request, extent=UNION), progress)
            state = wide if wide.network and len(wide.model.frames) >= len(state.model.frames) else state
    registration = state.findings.registration
    region = None if roi is None else state.model.grid.region
    for message in (
        *left_out(registration, unnamed=reference is FIRST, region=region),
        *state.findings.warnings,
    ):
        warnings.warn(message, stacklevel=2)
    return registration


def _placed(request: Request, progress: Reporter | None) -> State:
    with serial_blas():
        return run_on_grey_frames(PLACING, request, Backend("cpu"), Progress(progress))
