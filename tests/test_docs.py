"""Runs the examples in the README and docs/, on small files with the names that they use."""

import inspect
import re
import shlex
import shutil

import numpy as np
import pytest
import typer

import gpusr
from cameras import write_video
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


@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page) or blocks(page, "python")], ids=lambda page: page.name
)
def test_the_examples_run(page, folder, small, command, opengl):
    shutil.move(folder, "my_burst")
    write_video(
        "clip.mp4",
        as_bytes(np.pad(small.frames, ((0, 0), (80, 80), (100, 160)), "reflect")),
        "libx264",
        "yuv420p",
    )
    for line in commands(page):
        if line[1:2] == ["library/png"]:
            continue  # test_paper.py solves that sequence
        finished = command("", *line)
        assert finished.status == 0, (line, finished.err)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)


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
