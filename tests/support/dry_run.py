"""Takes real CuPy through whole solves with no GPU, and prints what it did as JSON.

CuPy's calls into the driver are replaced before it is imported. It still checks arguments, promotes types
and compiles each kernel with NVRTC, but no kernel runs, so values mean nothing.
"""

import ctypes
import json
import os
import sys
import tempfile
import warnings
from ctypes import c_int, c_ssize_t, c_void_p, py_object

import numpy as np

cache = tempfile.TemporaryDirectory()
os.environ |= {"CUPY_CACHE_DIR": cache.name, "CUPY_ACCELERATORS": ""}  # CUB's kernels would pass the hooks by
kept, downloads = [], []


def replace(module, name, function, result=py_object, *arguments):
    """Other Cython modules find a function through the capsule that its own module exports."""
    name_of = ctypes.PYFUNCTYPE(c_void_p, py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    capsule = ctypes.PYFUNCTYPE(py_object, c_void_p, c_void_p, c_void_p)(("PyCapsule_New", ctypes.pythonapi))
    original, callback = module.__pyx_capi__[name], ctypes.PYFUNCTYPE(result, *arguments)(function)
    kept.append((original, callback))
    module.__pyx_capi__[name] = capsule(ctypes.cast(callback, c_void_p), name_of(original), None)
    setattr(module, name, function)


def allocate(size, *_):
    kept.append(np.zeros(size + 512, np.uint8))
    return -(-kept[-1].ctypes.data // 512) * 512


def transfer(target, source, size, direction, *_):
    if direction == 2:  # to the host: bytes that are true, and positive in either float type
        downloads.append(size)
        ctypes.memset(target, 0x40, size)
    else:
        ctypes.memmove(target, source, size)


def replace_driver():
    from cupy_backends.cuda.api import driver, runtime

    capability = {75: 8, 76: 6}
    replace(runtime, "deviceGetAttribute", lambda which, _: capability.get(which, 1024), c_int, c_int, c_int)
    for name, answer in {
        "getDevice": 0,
        "getDeviceCount": 1,
        "streamIsCapturing": 0,
        "pointerGetMemoryType": 0,
    }.items():
        replace(runtime, name, lambda *_, answer=answer: answer, c_int)
    for name in ("malloc", "hostAlloc"):
        replace(runtime, name, allocate, c_ssize_t, c_ssize_t)
    for name in ("memcpy", "memcpyAsync"):
        replace(runtime, name, transfer, py_object, c_ssize_t, c_ssize_t, c_ssize_t, c_int)
    for name in ("moduleLoadData", "moduleGetFunction"):
        replace(driver, name, lambda *_: 1, c_ssize_t)
    idle = ("setDevice", "free", "freeHost", "_ensure_context", "streamSynchronize", "deviceSynchronize")
    for name in (*idle, "memset", "memsetAsync", "eventRecord", "eventDestroy"):
        replace(runtime, name, lambda *_: None)
    for name in ("moduleUnload", "launchKernel"):
        replace(driver, name, lambda *_: None)
    replace(runtime, "eventCreateWithFlags", lambda *_: 1, c_ssize_t)
    replace(runtime, "eventQuery", lambda *_: 0)
    runtime.memGetInfo = lambda: (2**33, 2**33)


def main():
    replace_driver()
    import cuda.bindings
    import cupy

    import gpusr
    from bursts import barrel_lens, simulate
    from cuda_stand_in import Runtime
    from gpusr.gpu import transfer as transfers
    from gpusr.solvers import paper, reweighted

    cuda.bindings.runtime = sys.modules["cuda.bindings.runtime"] = Runtime()
    transfers.interop_fault = lambda _: None  # its pattern needs kernels that run
    solve, vectors, per_solve = paper.conjugate_gradients, set(), []

    def watched(apply, residual, solution, **options):
        def checked(vector, out):
            apply(vector, out)
            vectors.update(
                f"{type(each).__module__} {each.dtype}" for each in (vector, out, residual, solution)
            )

        before = len(downloads)
        history = solve(checked, residual, solution, **options)
        per_solve.append(downloads[before:])
        return history

    paper.conjugate_gradients = reweighted.conjugate_gradients = watched
    warnings.simplefilter("ignore")
    frames, transforms, _ = simulate("camera", 3, size=24)
    runs = {
        "paper 10": {"method": "paper", "iterations": 10},
        "paper 30": {"method": "paper", "iterations": 30},
        "auto": {"refine": True},
        "sensor": {"cfa": "RGGB", "psf": 0.5, "lens": barrel_lens((12, 12)), "damping": 0.1},
    }
    report = {}
    for name, options in runs.items():
        downloads.clear()
        per_solve.clear()
        result = gpusr.reconstruct(frames, transforms, backend="gl-gather", **options)
        report[name] = {
            "all": len(downloads),
            "solves": per_solve.copy(),
            "device": result.facts["backend"]["reason"],
        }
    downloads.clear()
    with gpusr.polygon_operator(transforms, (12, 12), 2, backend="gl") as operator:
        back = operator.adjoint(operator.forward(cupy.ones((24, 24, 3))))
    report["operator"] = [type(back).__module__, str(back.dtype), back.shape, len(downloads)]
    print(json.dumps(report | {"vectors": sorted(vectors)}))


if __name__ == "__main__":
    main()
