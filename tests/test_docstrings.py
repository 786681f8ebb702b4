"""The public names' docstrings, and errors that name Python's keywords."""

import ast
import doctest
import inspect
import re

import numpy as np
import pytest

import gpusr
from gpusr.cli.wording import with_flags
from needs import ROOT

THINGS = {name: getattr(gpusr, name) for name in gpusr.__all__ if name != "__version__"}
THINGS |= {
    f"{name}.{member}": getattr(thing, member)
    for name, thing in THINGS.items()
    for member in (vars(thing) if inspect.isclass(thing) else ())
    if not member.startswith("_")
    and inspect.isroutine(getattr(thing, member))
    and member not in ("close", "given", "distort", "undistort")
}


@pytest.mark.parametrize("name", THINGS)
@pytest.mark.filterwarnings("ignore:too little")
def test_each_has_its_parameters_and_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(thing := THINGS[name])
    if inspect.isroutine(thing):
        listed = {
            word
            for line in re.findall(r"^\*?(\w[\w, ]*)(?: :|$)", text, re.MULTILINE)
            for word in line.split(", ")
        }
        assert set(inspect.signature(thing).parameters) - {"self"} <= listed
    examples = doctest.DocTestParser().get_doctest(text, {"gpusr": gpusr, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed


def test_no_error_of_the_library_names_a_flag():
    for path in ROOT.glob("gpusr/*/*.py"):
        if path.parent.name not in ("cli", "viewer", "diagnostics"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Raise) and "dask worker" not in (text := ast.unparse(node)):
                    assert not re.search(r"\s--[a-z]", text), path


def test_the_command_line_names_flags_for_keywords():
    said = with_flags('/a/zoom=3/b.png: give memory="8MB" or reference=1, use roi=, or force=True')
    assert said == "/a/zoom=3/b.png: give --memory 8MB or --reference 1, use --roi, or --force"
