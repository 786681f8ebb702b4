"""Small things that many tests need."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
GPUSR = [sys.executable, "-m", "gpusr"]


def missing(reason):
    """CI installs everything, so there nothing may be missing."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need_program(*names):
    return next(filter(None, map(shutil.which, names)), None) or missing(f"{names[0]} is not installed")


def relative_error(values, expected):
    return np.linalg.norm(np.asarray(values, float) - expected) / (np.linalg.norm(expected) or 1)


def as_bytes(image):
    return np.rint(np.clip(image, 0, 1) * 255).astype(np.uint8)


def run_python(code, **options):
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def wait_for(condition, what):
    """The deadline only ends a hang."""
    deadline = time.monotonic() + 120
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return outcome
