"""What the terminal shows."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from gpusr.cli import terminal


@pytest.mark.parametrize("name", ["", "reconstruct", "register", "view", "compare"])
def test_help_opens_with_examples_and_names_no_python_type(command, name):
    text = command(f"{name} --help").out
    assert re.search(rf"^ *gpusr {name}", text.split("╭")[0], re.MULTILINE) and not re.search(r"<\w", text)


def test_a_dry_run_foretells_the_job_and_writes_nothing(folder, command):
    line = "reconstruct burst -o a.png --zoom 8 --method stack --memory 12MB --backend cpu --report a.json"
    told = dict(re.findall(r"(.+?)  +(.+)", command(f"{line} --dry-run").out))
    assert list(Path().iterdir()) == [Path("burst")]
    assert told["frames"] == "8 of 48×48 grey uint8: 1.png to 8.png" and "12 MB" in told["memory"]
    assert told["output"] == "a.png, 384×384 px" and told["back end"].startswith("cpu")
    command(line)
    assert 1 < int(told["tiles"].split(",")[0]) <= json.loads(Path("a.json").read_text())["settings"]["tiles"]


@pytest.mark.parametrize(
    ("flags", "ignored"),
    [
        ("--iterations 9 --tolerance 0.1", ["iterations", "tolerance"]),
        ("--method paper --iterations 900 --tolerance 0.1", []),
        ("--method lanczos --motion affine --linear", ["motion", "linear"]),
        ("--method stack --operator bilinear", ["operator"]),
    ],
)
def test_a_flag_without_effect_is_warned_of(folder, command, flags, ignored):
    assert re.findall(r"--(\w+) has no effect", command(f"reconstruct burst -o a.png {flags}").err) == ignored


def test_a_name_cannot_steer_the_terminal(folder, command):
    Image.new("L", (48, 48)).save("burst/9\x1b[2J\x9b\u202e.png")
    finished = command("reconstruct burst --method stack -o", "a\x1b]0;b\x07.png")
    assert r"9\x1b[2J\x9b\u202e.png" in finished.err and r"a\x1b]0;b\x07.png" in finished.out
    assert (finished.out + finished.err).replace("\n", "").isprintable()


def test_the_time_left_goes_by_the_pace_since_a_resume(monkeypatch):
    countdown = terminal.Countdown()
    for now, fraction, expected in ((0, 0, ""), (0.001, 0.5, ""), (60, 0.6, "4 min"), (270, 0.95, "30 s")):
        monkeypatch.setattr(terminal.time, "monotonic", lambda now=now: now)
        countdown.note("solving", fraction)
        assert str(countdown) == (expected and f"about {expected} left")


@pytest.mark.parametrize("writable", [True, False])
def test_kernels_compile_with_or_without_a_cache(tmp_path, writable):
    """A file where a folder should be cannot be written, even by root."""
    (tmp_path / "kernels.py").write_text(
        "from gpusr.runtime.compiled import kernel\n"
        "from gpusr.runtime.notices import compile_listeners\n"
        "compile_listeners['CPU'] = print\n"
        "@kernel\ndef twice(x): return 2 * x\n"
        "print(twice(21))"
    )
    blocked = tmp_path / ("other" if writable else "__pycache__")
    blocked.touch()
    environment = os.environ | {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "NUMBA_CACHE_DIR": ""}
    runs = [
        subprocess.run(
            [sys.executable, "kernels.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        for _ in range(2)
    ]
    assert [run.stdout.split() for run in runs] == [["CPU", "42"], ["42"] if writable else ["CPU", "42"]]
    assert ("set NUMBA_CACHE_DIR" in runs[0].stderr) != writable
