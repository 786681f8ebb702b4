"""Operators on PyTorch's tensors. `.ci/run` installs it, and `scripts/test` does not."""

import os
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gpusr
from gpusr.geometry.homography import translation
from needs import ROOT, run_python

TRANSFORMS, FLOW = translation([0, 0.3], [0, -0.4]), np.random.default_rng(0).normal(0, 0.05, (2, 3, 4, 2))


@pytest.fixture
def torch():
    return __import__("torch") if os.environ.get("GPUSR_TEST_TORCH") else pytest.importorskip("torch")


@pytest.mark.parametrize(
    "options",
    [{}, {"flow": FLOW, "psf": 0.5}, {"cfa": "RGGB", "psf": np.arange(18).reshape(2, 3, 3)}],
    ids=["plain", "blur", "mosaic"],
)
def test_both_products_pass_gradcheck_to_second_order(options, torch):
    with gpusr.polygon_operator(TRANSFORMS, (3, 4), 1.5, backend="reference", **options) as operator:
        image = torch.rand(3, *operator.output_shape, dtype=torch.float64, requires_grad=True)
        frames = torch.rand(2, *operator.frames_shape, dtype=torch.float64, requires_grad=True)
        for product, argument in ((operator.forward, image), (operator.adjoint, frames)):
            assert torch.autograd.gradcheck(product, argument, check_forward_ad=True)
            assert torch.autograd.gradgradcheck(lambda each, product=product: product(each) ** 2, argument)


@pytest.mark.parametrize("cfa", [None, "GBRG"])
def test_batches_come_first_and_agree_with_numpy(cfa, backend, torch):
    with gpusr.polygon_operator(TRANSFORMS, (6, 8), 2, backend=backend, cfa=cfa) as operator:
        images = torch.rand(5, 3, 12, 16, requires_grad=True)
        frames = operator.forward(images)
        expected = operator.forward(images[4].detach().numpy().transpose(1, 2, 0))
        assert frames.dtype == torch.float32
        assert np.allclose(frames[4].detach(), expected if cfa else expected.transpose(3, 0, 1, 2), atol=1e-5)
        frames.sum().backward()
        assert torch.allclose(images.grad, operator.adjoint(torch.ones_like(frames)))
        assert torch.allclose(torch.func.vmap(operator.forward)(images), frames)
        with pytest.raises(ValueError, match="last axes"):
            operator.forward(images.permute(0, 2, 3, 1))


def test_a_cuda_tensor_is_handed_to_cupy_by_dlpack(torch, monkeypatch):
    """Without a GPU, only the route can be checked."""
    from gpusr.operators.tensors import _shared

    tensor, cupy = SimpleNamespace(is_cuda=True), SimpleNamespace(from_dlpack=lambda each: ("shared", each))
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    assert _shared(tensor, SimpleNamespace(_projector=SimpleNamespace(xp=cupy))) == ("shared", tensor)


def test_gpusr_does_not_import_torch(torch):
    code = """
import sys, numpy as np, gpusr
gpusr.reconstruct(np.ones((1, 8, 8)), method="lanczos").operator().forward(np.ones((16, 16)))
print("torch" in sys.modules)
"""
    assert run_python(code) == "False\n"


def test_the_manual_s_example_runs(torch, small):
    (example,) = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.M | re.S
    )
    names = {"gpusr": gpusr, "transforms": small.transforms, "grey": small.frames}
    exec(example, names)
    assert names["image"].grad.mean() < 0 < names["loss"]
