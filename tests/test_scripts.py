"""The scripts that print the manual's figures take too long to run here, but they must fit the package."""

import importlib

import pytest

from tables import print_tables


@pytest.mark.parametrize("name", ["benchmark", "counts", "host_share", "large_jobs", "quality"])
def test_a_script_finds_all_that_it_uses(name):
    assert importlib.import_module(name).print_tables is print_tables


def test_the_work_that_the_host_s_share_leaves_out_exists():
    assert all(callable(getattr(*each)) for each in importlib.import_module("host_share").DEVICE_WORK)
