import os
import subprocess
import sys
import zipfile

import gpusr
from needs import ROOT, run_python


def test_the_wheel_works_outside_the_checkout(tmp_path, opengl):
    line = [
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        "--outdir",
        tmp_path,
        ROOT,
    ]  # by way of the sdist
    subprocess.run(line, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = """
import numpy as np, gpusr
from gpusr.gpu.program import SHADERS
with gpusr.polygon_operator([np.eye(3)], (4, 4), 2, backend="gl") as operator:
    print(SHADERS, round(operator.forward(np.ones((8, 8))).sum()))
"""
    shown = run_python(code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert shown == f"{tmp_path / 'site/gpusr/shaders'} 16\n"
    assert (tmp_path / "site/gpusr/report/page.html").exists()
    assert "gpusr = gpusr.cli:main" in next(tmp_path.glob("site/*/entry_points.txt")).read_text()


def test_each_public_name_loads_and_is_documented():
    reference = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in set(gpusr.__all__) - {"__version__"}:
        assert getattr(gpusr, name).__doc__ and name in reference
