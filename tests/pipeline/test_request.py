"""What `reconstruct` takes, refuses and reports."""

import inspect

import numpy as np
import pytest

import gpusr
from gpusr.cli import flags
from gpusr.geometry.homography import translation
from gpusr.pipeline.fingerprint import fingerprint
from gpusr.pipeline.request import Request
from needs import relative_error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transforms": np.zeros((7, 3, 3)) + np.eye(3)}, "7 transforms for 8 frames .frame 7"),
        ({"transforms": translation([900] * 8, [0] * 8), "method": "stack"}, "no frame pixel"),
        ({"frames": [np.zeros((9, 9)), np.zeros((9, 8))]}, "frame 1 is 8×9"),
        ({"frames": np.zeros((9, 9))}, "even for one frame"),
        ({"frames": "burst/"}, "read_frames"),
        ({"masks": np.ones((8, 5, 5))}, "masks have shape"),
        ({"masks": np.zeros((8, 48, 48))}, "no frame pixel"),
        ({"zoom": 0.5}, "from 1 to 32"),
        ({"zoom": np.nan}, "from 1 to 32"),
        ({"method": "best"}, "choose one of auto"),
        ({"damping": -1}, "0 or more"),
        ({"reference": 8}, "from 0 to 7"),
        ({"roi": (40, 0, 20, 20)}, "does not lie in"),
        ({"psf": np.ones((2, 2))}, "odd sides"),
        ({"operator": "bilinear", "backend": "gl"}, "use the cpu"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_bad_input_names_its_cause(small, options, message):
    with pytest.raises(ValueError, match=message):
        gpusr.reconstruct(**{"frames": small.frames} | options)


def test_progress_and_previews_arrive(small):
    stages, previews = {}, []
    result = gpusr.reconstruct(
        small.frames * 9, progress=stages.__setitem__, preview=lambda image, corner: previews.append(image)
    )
    assert stages == dict.fromkeys(["registering", "matching brightness", "tuning", "solving"], 1)
    errors = [relative_error(image, result.image) for image in previews]
    assert 0.1 > errors[0] > errors[2] > errors[-1] == 0


def test_the_flags_have_the_librarys_defaults():
    keywords = inspect.signature(gpusr.reconstruct).parameters
    shared = set(flags.RECONSTRUCTING) - {"inputs", "frames", "linear"}
    assert {name: flags.RECONSTRUCTING[name].default for name in shared} == {
        name: keywords[name].default for name in shared
    }


def test_the_fingerprint_is_stable_and_follows_the_meaning():
    def digest(**options):
        return fingerprint(Request(np.arange(200, dtype="<u2").reshape(2, 10, 10), **options), 2)

    # Stored jobs hold this. It must survive every new option and every renaming.
    assert digest(zoom=3) == "5b451e7fca4d21d3c2430211d862cb17ae956b634571f7128bbb0b2b89faed01"
    assert digest(zoom=3) == digest(zoom=np.float32(3), method="auto", roi=(0, 0, 10, 10), memory="1GB")
    changes = [{}, {"zoom": 3}, {"refine": False}, {"reference": 0}, {"psf": 1}, {"roi": (0, 0, 9, 9)}]
    assert len({digest(**change) for change in changes}) == len(changes)
