import json
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpusr
from bursts import barrel_lens
from gpusr.diagnostics.simulation import psnr
from gpusr.operators.cpu.projector import CpuProjector
from needs import GPUSR, run_python


def test_a_folder_in_and_a_sharper_picture_out(folder, command, small):
    for _ in range(2):  # the second run finds its own output among the frames
        finished = command("reconstruct burst -o burst/out.png --force")
        assert (finished.status, finished.err) == (0, "") and "96×96 px from 8 of 8 frames" in finished.out
    lanczos = gpusr.reconstruct(small.frames, method="lanczos").image
    assert (
        psnr(np.asarray(Image.open("burst/out.png")) / 255, small.truth, 8)
        > psnr(lanczos, small.truth, 8) + 3
    )


def test_saved_motion_is_matched_to_frames_by_name(folder, command):
    assert command("register burst -o motion.json --reference 3.png").status == 0
    line = "reconstruct burst --method paper --frames 2:7 --depth float"
    assert command(line, "--transforms", "motion.json", "-o", "a.npy").status == 0
    burst, found = gpusr.read_frames("burst"), gpusr.Registration.load("motion.json")
    np.testing.assert_array_equal(
        np.load("a.npy"), gpusr.reconstruct(burst.frames[2:7], found.transforms[2:7], method="paper").image
    )


def test_every_kind_of_file_reaches_the_solver(folder, command):
    random, lens = np.random.default_rng(0), barrel_lens((48, 48), -0.02)
    given = {
        "masks": random.random((8, 48, 48)) > 0.02,
        "dark": random.random((48, 48)),
        "flat": 50 + random.random((48, 48)),
    }
    for name, array in given.items():
        np.save(name, array)
    np.savez("lens", camera_matrix=lens.camera_matrix, dist_coeffs=lens.distortion)
    Path("psf.csv").write_text("0,1,0\n1,6,2\n0,1,0\n")
    files = "--masks masks.npy --dark dark.npy --flat flat.npy --lens lens.npz --psf psf.csv"
    assert (
        command(
            f"reconstruct burst -o a.npy --depth float --method paper --lambda 0.2 --roi 3,2,40,41 {files}"
        ).status
        == 0
    )
    options = {"lens": lens, "psf": [[0, 1, 0], [1, 6, 2], [0, 1, 0]], "damping": 0.2, "roi": (3, 2, 40, 41)}
    np.testing.assert_array_equal(
        np.load("a.npy"),
        gpusr.reconstruct(gpusr.read_frames("burst"), method="paper", **given, **options).image,
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nowhere -o a.png", "nowhere: no such file"),
        ("empty -o a.png", "empty: this folder holds no frames"),
        ("burst -o a.bmp", "end its name in"),
        ("burst -o missing/a.png", "does not exist"),
        ("burst -o burst/8.png --force --frames 0:4", "one of the inputs"),
        ("burst -o shifts.npy --transforms shifts.npy --force", "one of the inputs"),
        ("burst -o a.png --report a.pdf", "end its name in .html"),
        ("burst -o a.jpg --depth 16", "JPEG cannot have depth 16"),
        ("burst -o a.png --frames 3", "A:B"),
        ("burst -o a.png --frames 20:30", "leaves none"),
        ("burst -o a.png --roi 1,2,3", "X, Y, width and height"),
        ("burst -o a.png --roi a,b", "X,Y,W,H"),
        ("burst -o a.png --zoom 100", "from 1 to 32"),
        ("burst -o a.png --zoom nan", "from 1 to 32"),
        ("burst -o a.png --memory lots", "such as 4GB"),
        ("burst -o a.png --reference best", "from 0 to 7"),
        ("burst -o a.png --cfa RGBW", "RGGB"),
        ("burst -o a.png --transforms shifts.npy", "2 transforms for 8 frames (3.png has none)"),
        ("burst -o a.png --masks shifts.npy", "give one, or one for each frame"),
        ("burst -o a.png --lens shifts.npy", "shifts.npy"),
        ("burst -o a.png --psf wide", "wide: no such file"),
        ("burst -o a.png --workers 0", "1 or more"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(folder, command, line, message):
    Path("empty").mkdir()
    np.save("shifts", np.zeros((2, 2)))
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*.*")}
    finished = command(f"reconstruct {line}")
    assert finished.status == 1 and finished.err.startswith("error: ") and finished.err.count("\n") == 1
    assert message in finished.err
    assert before == {path: path.stat().st_mtime_ns for path in Path().rglob("*.*")}


@pytest.mark.parametrize(
    ("module", "line", "extra"),
    [
        ("rawpy", "a.dng -o a.png", "raw"),
        ("pillow_heif", "a.heic -o a.png", "raw"),
        ("astropy.io.fits", "burst -o a.fits", "fits"),
        ("distributed", "burst -o a.png --workers 2", "cluster"),
    ],
)
def test_a_missing_extra_gets_its_install_command(folder, command, monkeypatch, module, line, extra):
    monkeypatch.setitem(sys.modules, module, None)
    for name in ("a.dng", "a.heic"):
        Path(name).touch()
    finished = command(f"reconstruct {line}")
    assert finished.status == 1 and f"pip install '.[{extra}]'" in finished.err


def test_compare_and_doctor_pass_and_notice_a_fault(folder, command, monkeypatch, opengl):
    compared, examined = command("compare burst --frames 0:3"), command("doctor")
    assert compared.status == examined.status == 0
    assert [line.split()[0] for line in compared.out.splitlines() if line.endswith("ok")] == [
        "reference",
        "cpu",
        "gl",
        "gl-gather",
    ]
    assert "self-test gl-gather  ok" in examined.out
    project = CpuProjector.project
    monkeypatch.setattr(CpuProjector, "project", lambda self, image: project(self, image) * 1.001)
    compared, examined = command("compare burst --backend cpu"), command("doctor")
    assert compared.status == examined.status == 1
    assert "MISMATCH" in compared.out and "FAILED" in examined.out


def test_the_demo(tmp_path, command):
    (tmp_path / "result.png").write_text("mine")
    assert "--force" in command("demo -o", tmp_path).err
    finished = command("demo --force -o", tmp_path)
    lanczos, stack, ours = (float(line.split()[-2]) for line in finished.out.splitlines()[:3])
    assert finished.status == 0 and ours > max(lanczos, stack) + 6
    assert "24 of 24 frames" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with Image.open(tmp_path / "before-after.png") as picture:
        assert picture.width > 3 * 384


def test_a_terminal_shows_a_progress_bar(folder):
    ours, theirs = pty.openpty()
    line, shown = [*GPUSR, "reconstruct", "burst", "-o", "a.png"], b""
    with (
        subprocess.Popen(line, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process,
        suppress(OSError),
    ):
        os.close(theirs)
        while chunk := os.read(ours, 4096):
            shown += chunk
    os.close(ours)
    assert process.returncode == 0 and b"%" in shown and b"writing" in shown


def test_importing_and_help_load_nothing_heavy():
    code = """
import json, sys, gpusr, gpusr.cli
sys.argv = ["gpusr", "reconstruct", "--help"]
try:
    gpusr.cli.main()
except SystemExit:
    print(json.dumps(list(sys.modules)))
"""
    loaded = set(json.loads(run_python(code).splitlines()[-1]))
    assert not loaded & {"numpy", "scipy", "numba", "cv2", "OpenGL", "cupy", "av", "PIL"}


def test_a_second_run_compiles_nothing():
    code = """
import numpy as np, gpusr
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    for backend in ("cpu", "reference"):
        gpusr.reconstruct(np.random.rand(2, 20, 20), [np.eye(3)] * 2, backend=backend)
print(len(compiled.buffer))
"""
    run_python(code)
    assert run_python(code) == "0\n"


def test_doctor_writes_a_report_to_send(folder, command, opengl):
    assert command("doctor --report machine.json").status == 0
    report = json.loads(Path("machine.json").read_text())
    assert {"OpenGL", "self-test gl"} <= {each["subject"] for each in report["findings"]}
    for name in ("cpu", "gl", "gl-gather"):
        assert (
            report["backends"][name]["errors"]["A x"] < 1e-4
            and "solve" in report["backends"][name]["seconds"]
        )
    assert {"finding local motion", "tuning", "solving"} <= set(report["jobs"]["local motion"]["seconds"])
    assert "--force" in command("doctor --report machine.json").err
