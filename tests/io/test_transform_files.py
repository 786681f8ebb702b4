import json

import numpy as np
import pytest

import gpusr
from gpusr.geometry.homography import translation

SHIFTS = translation([0, 1.5, -2.25], [0, -0.5, 3])
# As release 0.1 wrote it. Every later release must read it.
VERSION_1 = """{"format": "gpusr-transforms", "version": 1, "reference": 1, "frames": [
 {"name": "a.png", "used": false, "reason": "blank", "motion": "none", "score": null, "transform": null},
 {"name": "b.png", "used": true, "reason": "", "motion": "reference", "score": 1.0,
  "transform": [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}]}"""


def load(tmp_path, contents, name="motion.txt"):
    (tmp_path / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return gpusr.Registration.load(tmp_path / name)


@pytest.mark.parametrize("suffix", ["json", "npy", "txt", "csv"])
@pytest.mark.filterwarnings("ignore:frame 2 is left out")
def test_a_round_trip_is_exact(tmp_path, small, suffix):
    frames = small.frames[:4].copy()
    frames[2] = 0
    found = gpusr.register(frames, reference=1)
    found.save(tmp_path / f"motion.{suffix}")
    again = gpusr.Registration.load(tmp_path / f"motion.{suffix}")
    np.testing.assert_array_equal(again.transforms, found.transforms)
    assert np.isnan(again.transforms[2]).all()
    assert suffix != "json" or (again.verdicts, again.reference) == (found.verdicts, 1)


def test_version_1_stays_readable_and_a_later_one_is_refused(tmp_path):
    found = load(tmp_path, VERSION_1, "a.json")
    assert (found.reference, found.verdicts[0].reason, found.used.tolist()) == (1, "blank", [False, True])
    with pytest.raises(ValueError, match="upgrade gpusr"):
        load(tmp_path, json.dumps(json.loads(VERSION_1) | {"version": 99}), "a.json")


@pytest.mark.parametrize(
    "contents",
    [
        "0 0\n1.5 -0.5\n-2.25 3\n",
        "\ufeffx,y\r\n0,0\r\n1.5,-0.5\r\n-2.25,3\r\n\r\n",
        "dx;dy\n0;0\n1,5;-0,5\n-2,25;3",
        "x\ty\n0\t0\n1.5\t-0.5\n−2.25\t3\n".encode("utf-16"),
        'frame,"dy","dx"\n1,0,0\n2,-0.5,1.5\n3,3,-2.25\n',
        "# shifts\na.png, 0, 0\nb.png, 1.5, -0.5 # windy\nc.png, -2.25, 3e0\n",
        "\n\n".join("\n".join(" ".join(map(str, row)) for row in matrix) for matrix in SHIFTS),
        "\n".join(",".join(map(str, matrix.ravel())) for matrix in SHIFTS),
        str(SHIFTS),
    ],
)
def test_text_as_people_save_it(tmp_path, contents):
    np.testing.assert_array_equal(load(tmp_path, contents).transforms, SHIFTS)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "missing"),
        ("0 0\n1 2 3\n", "differ in length"),
        ("0 0\n1 two\n", "line 2: 'two'"),
        ("1 2 3 4\n", "shape"),
        ("name,x,y\na.png,n/a,0\nb.png,1,2\n", "line 2"),
        ("x,y\n0,0\n1,(0.5)\n", "may be negative"),
    ],
)
def test_bad_text_is_refused(tmp_path, contents, message):
    with pytest.raises(ValueError, match=f"motion.txt.*{message}"):
        load(tmp_path, contents)


def test_a_vgg_folder_is_chained(tmp_path, small):
    for index in range(7):
        step = np.linalg.inv(small.transforms[index + 1]) @ small.transforms[index]
        np.savetxt(tmp_path / f"scene.{index:03}.{index + 1:03}.H", -0.01 * step)
    chained = gpusr.Registration.load(tmp_path).transforms
    np.testing.assert_allclose(
        chained / chained[:, 2:, 2:], small.transforms / small.transforms[:, 2:, 2:], atol=1e-9
    )
    (tmp_path / "scene.003.004.H").unlink()
    with pytest.raises(ValueError, match="from frame 3"):
        gpusr.Registration.load(tmp_path)
