"""The scripts that print the manual's figures take too long to run here, but they must fit the package."""

import importlib

import pytest

from tables import print_tables


@pytest.mark.parametrize("name", ["benchmark", "counts", "host_share", "large_jobs", "quality"])
def test_a_script_finds_all_that_it_uses(name):
    assert importlib.import_module(name).print_tables is print_tables
