"""Runs real CuPy on the CPU, so that code written for it gives numbers where there is no GPU.

    import cupy_on_host
    cupy_on_host.install()  # before CuPy is imported; it lasts as long as the process
    import cupy

It needs Linux, g++ 12 and CuPy 14.2, whose internals it relies on.

Device memory is host memory, and holds NaN when new. The CUDA C++ of each kernel is compiled by g++, kept in
$CUPY_ON_HOST_CACHE (by default ~/.cache/cupy_on_host), and run with CuPy's own grid and packed arguments.
The threads of a block are fibres, which take turns at barriers. Child processes are not affected.

It proves the values that follow from CuPy's type rules, broadcasting, views, memory pool and kernel source.
It proves nothing of speed, races, the order of streams, the driver or NVIDIA's compiler, and a host pointer
passes for a device's. Last bits differ: the maths library is the host's, and no multiply-add is fused. A GPU
reduces with CUB by default, and here CuPy's plain kernels do. Code that ships compiled for the GPU cannot
run: Thrust (sorting), CUB, cuBLAS, cuFFT, cuRAND and the like. Nor can `extern __shared__` or textures.
"""

import ctypes
import functools
import hashlib
import itertools
import os
import subprocess
import sys
import tempfile
from collections import Counter
from ctypes import c_int, c_size_t, c_ssize_t, c_void_p, py_object
from pathlib import Path

MEMORY = 2**33
FLAGS = ("-std=c++17", "-O1", "-w", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-U_FORTIFY_SOURCE")

COMMON = r"""
struct dim3 { unsigned x, y, z; };
enum Wait { READY, AT_WARP, AT_BLOCK, DONE };
extern dim3 threadIdx, blockIdx, blockDim, gridDim;
extern unsigned host_thread;
void host_wait(Wait);
"""

# Stands in for driver.launchKernel. It keeps the GIL, so one kernel runs at a time.
SCHEDULER = r"""
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>
#ifdef __x86_64__
#include <xmmintrin.h>
struct FlushToZero {  // CuPy compiles with -ftz=true. Unlike that, this flushes doubles too.
  unsigned before = _mm_getcsr();
  FlushToZero() { _mm_setcsr(before | 0x8040); }
  ~FlushToZero() { _mm_setcsr(before); }
};
#else
struct FlushToZero {};
#endif
extern "C" { extern void *PyExc_RuntimeError; void *PyErr_Format(void *, const char *, ...); }
extern "C" void *Py_BuildValue(const char *, ...);

const unsigned MOST_THREADS = 1024, STACK = 65 * 1024;
dim3 threadIdx, blockIdx, blockDim, gridDim;
unsigned host_thread;
unsigned long launches;
static struct { jmp_buf place; Wait wait; bool started; } fibres[MOST_THREADS];
static jmp_buf scheduler;
static void (*kernel)(void **), **arguments;

// A context only starts a fibre. Jumps switch between them, because they make no system call.
void host_wait(Wait wait) {
  fibres[host_thread].wait = wait;
  if (!_setjmp(fibres[host_thread].place)) _longjmp(scheduler, 1);
}
static void serve() { for (;;) { kernel(arguments); host_wait(DONE); } }
static void resume(unsigned i) {
  host_thread = i;
  threadIdx = {i % blockDim.x, i / blockDim.x % blockDim.y, i / blockDim.x / blockDim.y};
  if (_setjmp(scheduler)) return;
  if (fibres[i].started) _longjmp(fibres[i].place, 1);
  fibres[i].started = true;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {.ss_sp = malloc(STACK), .ss_size = STACK};
  makecontext(&context, serve, 0);
  setcontext(&context);
}
static bool release(Wait wait, unsigned first, unsigned end) {
  bool any = false;
  for (unsigned i = first; i < end; i++) if (fibres[i].wait == wait) fibres[i].wait = READY, any = true;
  return any;
}
static void run_block(unsigned threads) {
  for (unsigned i = 0; i < threads; i++) fibres[i].wait = READY;
  do for (unsigned first = 0; first < threads; first += 32) {
    unsigned end = first + 32 < threads ? first + 32 : threads;
    do for (unsigned i = first; i < end; i++) { if (fibres[i].wait == READY) resume(i); }
    while (release(AT_WARP, first, end));
  } while (release(AT_BLOCK, 0, threads));
}
#define EACH(i, n) \
  for (i.z = 0; i.z < n.z; i.z++) for (i.y = 0; i.y < n.y; i.y++) for (i.x = 0; i.x < n.x; i.x++)
struct Kernel { void (*entry)(void **); bool waits; };
extern "C" void *launch(Kernel *chosen, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                        unsigned bz, unsigned shared, void *stream, void **packed) {
  unsigned long threads = 1ul * bx * by * bz;
  if (!threads || threads > MOST_THREADS || bz > 64 || !gx || !gy || !gz || gy > 65535 || gz > 65535)
    return PyErr_Format(PyExc_RuntimeError, "a GPU refuses the grid (%u, %u, %u) of blocks (%u, %u, %u)",
                        gx, gy, gz, bx, by, bz);
  kernel = chosen->entry, arguments = packed, gridDim = {gx, gy, gz}, blockDim = {bx, by, bz}, launches++;
  FlushToZero while_it_runs;
  EACH(blockIdx, gridDim) {
    if (chosen->waits) run_block(threads);
    else EACH(threadIdx, blockDim) kernel(arguments);
  }
  return Py_BuildValue("");
}
"""

# What CUDA C++ has built in. Anything that is missing here fails to compile.
SHIM = r"""
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <limits>
#include <type_traits>
#include <utility>
#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static  // blocks run one after another
const int warpSize = 32;
inline void __syncthreads() { host_wait(AT_BLOCK); }
inline void __syncwarp(unsigned = ~0u) { host_wait(AT_WARP); }
template <class T> T host_shuffle(T value, unsigned from) {
  static T lanes[32];
  lanes[host_thread % 32] = value, __syncwarp();
  if (from < 32) value = lanes[from];
  return __syncwarp(), value;
}
#define SHUFFLE(name, from) template <class T> T name(unsigned, T value, int n, int width = 32) { \
  int lane = host_thread % 32, source = from; \
  return host_shuffle(value, source >= 0 && source / width == lane / width ? source : lane); }
SHUFFLE(__shfl_sync, lane / width * width + n % width) SHUFFLE(__shfl_xor_sync, lane ^ n)
SHUFFLE(__shfl_up_sync, lane - n) SHUFFLE(__shfl_down_sync, lane + n)

#define NUMBERS template <class A, class B, class C = decltype(A() + B()), \
  class = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>>>
NUMBERS C min(A a, B b) { return C(a) < C(b) || b != b ? a : b; }  // both pass over a NaN, as fmin does
NUMBERS C max(A a, B b) { return C(a) > C(b) || b != b ? a : b; }
template <class T> T rsqrt(T x) { return 1 / sqrt(x); }
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define BITS(name, To, From) inline To name(From x) { return __builtin_bit_cast(To, x); }
BITS(__float_as_int, int, float) BITS(__double_as_longlong, long long, double)
BITS(__int_as_float, float, int) BITS(__longlong_as_double, double, long long)
inline unsigned short __float2half_rn(float x) { return __builtin_bit_cast(unsigned short, (_Float16)x); }
inline float __half2float(unsigned short x) { return __builtin_bit_cast(_Float16, x); }
#define __half_as_ushort(value) __half_raw(value).x
#define __ushort_as_half(bits) half(__half_raw{bits})

// A fibre is never interrupted, so plain operations are atomic.
#define ATOMIC(name, result) template <class T> T name(T *at, std::common_type_t<T> x) { \
  T old = *at; *at = result; return old; }
ATOMIC(atomicAdd, old + x) ATOMIC(atomicSub, old - x) ATOMIC(atomicExch, x) ATOMIC(atomicMin, min(old, x))
ATOMIC(atomicMax, max(old, x)) ATOMIC(atomicAnd, old & x) ATOMIC(atomicOr, old | x) ATOMIC(atomicXor, old ^ x)
template <class T> T atomicCAS(T *at, std::common_type_t<T> expected, std::common_type_t<T> x) {
  return *at == expected ? atomicExch(at, x) : *at;
}

template <class... A, size_t... I> void host_call(void (*f)(A...), void **p, std::index_sequence<I...>) {
  f(*static_cast<A *>(p[I])...);
}
template <class... A> void host_call(void (*f)(A...), void **p) {
  host_call(f, p, std::index_sequence_for<A...>());
}
#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/atomics.cuh>
"""

ENTRY = '\nextern "C" [[gnu::externally_visible]] void host_entry(void **p) { host_call(%s, p); }\n'

counts = Counter()  # of kernels "loaded", and of files "compiled"
uploads, downloads = [], []  # the size in bytes of each copy
sources = set()  # of the kernels that were loaded
_kept, _blocks = [], {}


def install():
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy is already imported: call install() first")
    os.environ["CUPY_ACCELERATORS"] = ""
    _replace_driver()
    from cupy.cuda import compiler, function

    class Module(function.Module):
        """Compiles when it is asked for a kernel, where an error can still reach the caller."""

        def get_function(self, name):
            kernel = function.Function(self, name)
            kernel.ptr = _load_kernel(self.source, self.options, name)
            return kernel

    def compile_module(source, options=(), *, name_expressions=None, **_):
        module = Module()
        module.source, module.options = source, [each for each in options if each.startswith("-D")]
        module._set_mapping({name: name for name in name_expressions or ()})
        return module

    compiler._compile_module_with_cache = compile_module


def launches():
    return ctypes.c_ulong.in_dll(_scheduler(), "launches").value


def _build(source, suffix, *options):
    """The path of what g++ makes of the source. Processes may share the cache."""
    cache = Path(os.environ.get("CUPY_ON_HOST_CACHE") or Path.home() / ".cache/cupy_on_host").resolve()
    target = cache / (hashlib.sha256(repr((source, FLAGS, options)).encode()).hexdigest()[:24] + suffix)
    if not target.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            Path(folder, "in.cu").write_text(source)
            command = ["g++", *FLAGS, *options, f"{folder}/in.cu", "-o", f"{folder}/out"]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise RuntimeError(f"g++ cannot compile this kernel:\n{done.stderr[:4000]}")
            Path(folder, "out").replace(target)
        counts["compiled"] += 1
    return str(target)


@functools.cache
def _scheduler():
    return ctypes.CDLL(_build(COMMON + SCHEDULER, ".so", "-shared", "-xc++"), ctypes.RTLD_GLOBAL)


@functools.cache
def _shim_options():
    """CuPy's own headers, but not the toolkit's. Precompiling them saves most of each kernel's time."""
    import cupy

    include = Path(cupy.__file__).parent / "_core/include"
    paths = [f"-I{include / each}" for each in ("", "cupy/_cccl/thrust", "cupy/_cccl/libcudacxx")]
    versions = f"/* {cupy.__version__} {subprocess.check_output(['g++', '--version'], text=True)} */"
    header = _build(versions + COMMON + SHIM, ".h.gch", *paths, "-xc++-header")
    return ["-include", header.removesuffix(".gch"), *paths]


def _load_kernel(source, options, name):
    options = [*_shim_options(), *options, "-fwhole-program", "-shared", "-xc++"]
    path = _build(source + ENTRY % name, ".so", *options)
    waits = b"host_wait" in Path(path).read_bytes()  # one that links to no barrier needs no fibres
    _kept.append((c_void_p * 2)(ctypes.cast(ctypes.CDLL(path).host_entry, c_void_p), int(waits)))
    counts["loaded"] += 1
    sources.add(source)
    return ctypes.addressof(_kept[-1])


def _export(module, name, function):
    """CuPy's Cython modules find each other's functions through capsules, once, when they are imported."""
    name_of = ctypes.PYFUNCTYPE(c_void_p, py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    capsule = ctypes.PYFUNCTYPE(py_object, c_void_p, c_void_p, c_void_p)(("PyCapsule_New", ctypes.pythonapi))
    original = module.__pyx_capi__[name]
    _kept.append((original, function))
    module.__pyx_capi__[name] = capsule(ctypes.cast(function, c_void_p), name_of(original), None)


def _allocate(size, *_):
    block = ctypes.create_string_buffer(size + 512)
    ctypes.memset(block, 0xFF, len(block))
    address = -(-ctypes.addressof(block) // 512) * 512
    _blocks[address] = block
    return address


def _copy(target, source, size, direction, *_):
    {1: uploads, 2: downloads}.get(direction, []).append(size)
    ctypes.memmove(target, source, size)


def _replace_driver():
    from cupy_backends.cuda.api import driver, runtime

    def replace(names, function, result=py_object, *arguments):
        """Arguments that are not declared are dropped."""
        for name in names.split():
            _export(runtime, name, ctypes.PYFUNCTYPE(result, *arguments)(function))
            setattr(runtime, name, function)

    attributes = {10: 32, 75: 8, 76: 6}  # the warp size and compute capability
    serial = itertools.count(16)
    replace("deviceGetAttribute", lambda which, *_: attributes.get(which, 1024), c_int, c_int)
    replace("getDeviceProperties", lambda *_: {"name": b"CuPy on the host", "warpSize": 32})
    replace("getDeviceCount", lambda: 1, c_int)
    replace("getDevice streamIsCapturing pointerGetMemoryType", lambda *_: 0, c_int)
    replace("malloc hostAlloc", _allocate, c_ssize_t, c_size_t)
    replace("free freeHost", lambda address: _blocks.pop(address, None), py_object, c_ssize_t)
    replace("memcpy memcpyAsync", _copy, py_object, c_void_p, c_void_p, c_size_t, c_int)
    replace("memset memsetAsync", lambda *a: ctypes.memset(*a[:3]), py_object, c_void_p, c_int, c_size_t)
    replace("memGetInfo", lambda: (MEMORY - sum(map(len, _blocks.values())), MEMORY))
    # All work is done at once, so there is nothing to wait for.
    replace("streamCreate streamCreateWithFlags streamCreateWithPriority", lambda *_: next(serial), c_ssize_t)
    replace("eventCreate eventCreateWithFlags", lambda *_: next(serial), c_ssize_t)
    replace("streamDestroy streamQuery streamSynchronize streamWaitEvent deviceSynchronize", lambda *_: 0)
    replace("eventDestroy eventQuery eventSynchronize eventRecord setDevice _ensure_context", lambda *_: 0)
    _export(driver, "moduleGetFunction", ctypes.PYFUNCTYPE(c_ssize_t)(lambda: 0))
    _export(driver, "launchKernel", _scheduler().launch)
