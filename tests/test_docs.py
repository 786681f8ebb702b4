"""Runs the examples in the README and docs/, on small files with the names that they use."""

import inspect
import re
import shlex
import struct
from pathlib import Path

import numpy as np
import pytest
import typer
from PIL import Image

import gpusr
from cameras import write_dng, write_video
from gpusr.cli.commands import app
from needs import ROOT, as_bytes

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


def commands(page):
    """Those that need a window or another machine have tests of their own."""
    lines = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    return [line[1:] for line in lines if line[:1] == ["gpusr"] and not {"view", "--scheduler"} & set(line)]


def padded(frames, rows, columns):
    return as_bytes(np.pad(frames, ((0, 0), rows, columns, (0, 0))[: frames.ndim], "reflect"))


def write_night(frames, transforms):
    from astropy.io import fits

    sky = {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": 10.0,
        "CRVAL2": 20.0,
        "CDELT1": -1e-4,
        "CDELT2": 1e-4,
    }
    for number, frame in enumerate(np.moveaxis(frames, 3, 1) if frames.ndim == 4 else frames):
        header = fits.Header(
            sky | {"CRPIX1": 1 - transforms[number, 0, 2], "CRPIX2": 1 - transforms[number, 1, 2]}
        )
        for name, pixels in (
            ("lights", 100 + 900 * frame),
            ("darks", 100),
            ("flats", 2000),
            ("exposures", frame),
        ):
            Path(name).mkdir(exist_ok=True)
            fits.writeto(f"{name}/{number}.fits", pixels * np.ones_like(frame), header)
        fits.writeto(f"exposures/{number}.wht.fits", np.ones(frame.shape[-2:]))
    film, kind = padded(frames, (256, 100), (296, 100)), 100 if frames.ndim == 4 else 0
    Path("jupiter.ser").write_bytes(
        struct.pack("<14s7i", b"LUCAM-RECORDER", 0, kind, 0, 444, 404, 8, len(film)).ljust(178, b"\0")
        + film.tobytes()
    )


def write_card(frames):
    for folder in ("raws", "bracket", "card/one"):
        Path(folder).mkdir(parents=True)
    for number, frame in enumerate(frames[:3]):
        write_dng(f"raws/{number}.dng", frame / 2)
        for folder, gain in (("bracket", 0.7 * 1.6**number), ("card/one", 1)):
            Image.fromarray(as_bytes(gain * frame)).save(f"{folder}/{number}.jpg")


@pytest.mark.parametrize("colour", [False, True], ids=["grey", "colour"])
@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page) or blocks(page, "python")], ids=lambda page: page.name
)
def test_the_examples_run(page, colour, small, command, opengl, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CUPY_PYLOPS", "0")  # The tests' CuPy has no cuBLAS, which PyLops would load.
    frames = small.frames[..., None] * [1, 0.8, 0.5] if colour else small.frames
    Path("my_burst").mkdir()
    for number, frame in enumerate(as_bytes(frames)):
        Image.fromarray(frame).save(f"my_burst/{number}.png")
    write_video(
        "clip.mp4",
        padded(frames, (80, 80), (100, 160)),
        "libx264",
        "yuv420p",
        "rgb24" if colour else "gray",
    )
    if page.name == "astronomy.md":
        write_night(frames, small.transforms)
    if page.name == "photography.md":
        write_card(frames if colour else np.stack([frames] * 3, axis=-1))
    for line in commands(page):
        if line[1:2] == ["library/png"]:
            continue  # test_paper.py solves that sequence
        finished = command("", *line)
        assert finished.status == 0, (line, finished.err)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_finds_its_heading(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", text_of(page)):
        headings = re.findall(r"^#+ (.*)", text_of(page.parent / name if name else page), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_every_flag_and_keyword_is_documented():
    flags = {
        name
        for each in typer.main.get_command(app).commands.values()
        for option in each.params
        for name in option.opts
    }
    listed = set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text_of(ROOT / "docs/commands.md")))
    assert {flag for flag in flags if flag.startswith("-")} <= listed
    assert set(inspect.signature(gpusr.reconstruct).parameters) <= set(
        re.findall(r"\w+", text_of(ROOT / "docs/python.md"))
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", text_of(page)):
        assert (page.parent / target).exists(), target
