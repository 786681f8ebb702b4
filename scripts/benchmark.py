"""Time every back end beside STScI's drizzle and a stored matrix, in one run, for docs/performance.md.

Name some tables to print only those. On a GPU it also times transfers and interop.
"""

import platform
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np

import gpusr
from bursts import barrel_lens, mosaic, scene
from gpusr.geometry.homography import resizing, translation
from gpusr.geometry.motion import Motion
from gpusr.operators.backend import GL_BACKENDS, Backend
from gpusr.operators.optics import MosaicProjector
from gpusr.runtime.arrays import to_host
from gpusr.runtime.threads import thread_count
from host_share import host_share
from jobs import handheld, shaken
from peers import drizzle, pixel_maps
from tables import Rows, print_tables

# A short job is run so many times, and the median counts.
RUNS = 3


@dataclass(frozen=True)
class Workload:
    name: str
    count: int = 16
    side: int = 512
    zoom: int = 2
    channels: int = 1
    turn: float = 0.0  # degrees, beside the ±3° of all

    @property
    def pixels(self) -> int:
        return self.count * self.side**2

    @property
    def transforms(self) -> np.ndarray:
        random = np.random.default_rng(0)
        centre = (self.side - 1) / 2
        angles = [0, *(self.turn + random.uniform(-3, 3, self.count - 1))]
        turns = [
            np.vstack([cv2.getRotationMatrix2D((centre, centre), angle, 1), [0, 0, 1]]) for angle in angles
        ]
        return translation(*random.uniform(-2, 2, (2, self.count)) * (np.arange(self.count) > 0)) @ turns

    def frames(self) -> np.ndarray:
        """Of a photograph, since the solver's steps depend on the picture."""
        side = self.side * self.zoom
        frames = np.empty((self.count, self.side, self.side), np.float32)
        image = np.tile(scene("astronaut").astype(np.float32), (side // 512 + 1,) * 2)[:side, :side]
        for frame, transform in zip(frames, self.transforms, strict=True):
            matrix = resizing(self.zoom) @ transform @ resizing(1 / self.zoom)
            warped = cv2.warpPerspective(
                image, matrix, (side, side), flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
            )
            frame[:] = cv2.resize(warped, frame.shape, interpolation=cv2.INTER_AREA)
        frames += 0.01 * np.random.default_rng(0).standard_normal(frames.shape, np.float32)
        return frames


BASE = Workload("16 × 512², zoom 2"), Workload("16 × 256², zoom 4", side=256, zoom=4)
LARGE = Workload("10 × the pixels", side=1620), Workload("10 × the frames", count=160)
COLOUR = Workload("colour", channels=3)
TURNED = Workload("turned 45°", turn=45)


def seconds(work: Callable[[], object], patience: float = 2.0) -> float:
    """The best of as many runs as fit in `patience` seconds."""
    times: list[float] = []
    while sum(times) < patience and len(times) < 50:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_bytes(work: Callable[[], object]) -> int:
    """Of host arrays."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def drizzle_seconds(load: Workload, frames: np.ndarray) -> float:
    maps = pixel_maps(load.transforms, frames.shape[1:], load.zoom)
    return load.channels * seconds(partial(drizzle, frames, maps, (load.side * load.zoom,) * 2), 4)


def product_seconds(
    load: Workload, backend: Backend, lens: gpusr.Lens | None = None, cfa: str = ""
) -> list[float]:
    """Of A x, Aᵀ y and the fused AᵀA x, with the arrays already where the back end wants them."""
    motion = Motion.checked(load.transforms, (load.side, load.side), load.zoom, lens=lens)
    with backend.projector(motion.footprints()) as polygons:
        projector = MosaicProjector(polygons, cfa) if cfa else polygons
        xp = projector.xp
        noise = np.random.default_rng(0).random((load.channels, *motion.output_shape))
        image = xp.asarray(noise.astype(projector.dtype))
        frames = projector.project(image)
        out = xp.empty_like(image)
        normal = projector.normal(xp.ones_like(frames[:1]))
        products = (
            partial(projector.project, image),
            partial(projector.back_project, frames),
            lambda: normal(image, out) or out,
        )
        # Reading one value makes the host wait for a device.
        return [seconds(lambda product=product: to_host(product().ravel()[:1])) for product in products]


def open_backends() -> list[Backend]:
    backends = [Backend("cpu"), Backend("reference")]
    try:
        backends += [Backend(name) for name in reversed(GL_BACKENDS)]
    except RuntimeError as error:
        print(f"OpenGL is left out: {error}")
    for backend in backends:  # compiles
        with backend.projector(Motion.checked(BASE[0].transforms[:2], (16, 16), 2).footprints()) as projector:
            projector.back_project(projector.project(projector.xp.ones((1, 32, 32), np.float32)))
    return backends


def machine() -> Rows:
    yield "what", "value"
    yield "system", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    yield "threads", f"{thread_count()} for gpusr; drizzle and SciPy's matrix use 1"
    for backend in open_backends()[3:]:
        yield "OpenGL", backend.reason


def _pass_seconds(frames: np.ndarray, transforms: np.ndarray) -> float:
    """Of drizzle at zoom 2, over all three channels. Its time is linear in the frames, so four are timed."""
    shape = frames.shape[1:3]
    grey = frames[:4, ..., 1].astype(np.float32)
    maps = pixel_maps(transforms[:4], shape, 2)
    return 3 * len(frames) / 4 * seconds(partial(drizzle, grey, maps, (2 * shape[0], 2 * shape[1])))


def _timed(frames: np.ndarray, **options: object) -> tuple[float, float, dict[str, float]]:
    """A job's seconds; the share of its processor time that its own thread took; and its stages' seconds."""
    clocks = time.perf_counter, time.thread_time, time.process_time
    starts = [clock() for clock in clocks]
    stages = gpusr.reconstruct(frames, backend="cpu", **options).facts["seconds"]
    wall, own, every = (clock() - start for clock, start in zip(clocks, starts, strict=True))
    return wall, own / every, stages


def job() -> Rows:
    stages = "registering", "matching brightness", "finding local motion", "tuning", "solving"
    yield "burst", "seconds", "drizzle passes", "ns a frame pixel", "serial share", *stages
    for name, (burst, alter, options, runs) in {
        "16 × 1024×768": (handheld, None, {}, RUNS),
        "as mosaics": (handheld, mosaic, {"cfa": "RGGB"}, RUNS),
        "with parallax": (partial(handheld, parallax=True), None, {}, RUNS),
        "half of them shaken": (handheld, shaken, {}, RUNS),
        "`stack --reject`": (handheld, None, {"method": "stack", "reject": True}, RUNS),
        "`--variance`": (handheld, None, {"variance": True}, 1),
        "10 × the pixels": (partial(handheld, shape=(2430, 3240)), None, {}, 1),
        "10 × the frames": (partial(handheld, 160), None, {}, 1),
    }.items():
        colour, transforms = burst()
        frames = alter(colour) if alter else colour
        _timed(frames[:8, :256, :256], **options)  # compiles
        passes = [_pass_seconds(colour, transforms)]
        outcomes = []
        for _ in range(runs):
            wall, serial, spent = _timed(frames, **options)
            passes.append(_pass_seconds(colour, transforms))
            outcomes.append((wall / np.mean(passes[-2:]), wall, serial, spent))
        ratio, wall, serial, spent = sorted(outcomes, key=lambda outcome: outcome[0])[runs // 2]
        shares = (f"{each:.0%}" for each in (serial, *(spent.get(stage, 0) / wall for stage in stages)))
        yield name, round(wall), ratio, round(1e9 * wall / colour[..., 0].size), *shares


def counts() -> Rows:
    """In a process of its own, because CuPy stays on the host once it is put there."""
    command = [sys.executable, str(Path(__file__).with_name("counts.py"))]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    yield from (tuple(line.strip("| ").split(" | ")) for line in lines if line.startswith("| "))


def readying() -> Rows:
    """All that the host does before OpenGL can draw, at first and after a refit."""
    yield "16 × 1024², zoom 2", "readying OpenGL, in colour products on cpu", "moving its mesh, without CuPy"
    load = replace(COLOUR, side=1024)
    product = product_seconds(load, Backend("cpu"))[0]
    flat, bent = (
        Motion.checked(load.transforms, (1024, 1024), 2, lens=each).footprints()
        for each in (None, barrel_lens((1024, 1024)))
    )
    shifts = np.float32(
        np.broadcast_to(3 * np.sin(np.indices((1025, 1025)) / 90), (16, 2, 1025, 1025))
    ).copy()
    for backend in open_backends()[3:]:
        for name, footprints in {"flat": flat, "lens": bent, "mesh": replace(flat, shifts=shifts)}.items():
            first = seconds(lambda backend=backend, own=footprints: backend.projector(replace(own)).close())
            with backend.projector(footprints) as projector:
                again = "" if name != "mesh" else seconds(partial(projector.move, projector.shifts)) / product
            yield name, first / product, again


def operators() -> Rows:
    yield (
        "workload",
        "back end",
        "A x, ns a frame pixel",
        "Aᵀ y",
        "AᵀA x",
        "the slower, against drizzle",
        "against the matrix",
    )
    backends = open_backends()
    for load in (*BASE, *LARGE, COLOUR, TURNED):
        theirs = drizzle_seconds(load, load.frames())
        times = {}
        for backend in backends:
            crawls = backend.name == "gl" and backend.device.context.software and load not in BASE
            if not crawls and not (backend.name == "reference" and load in LARGE):  # it would take 5 GB
                times[backend.name] = product_seconds(load, backend)
        yield load.name, "drizzle", "", round(1e9 * theirs / load.pixels), "", "", ""
        for name, (forward, adjoint, normal) in times.items():
            slower = max(forward, adjoint)
            stored = f"{max(times['reference'][:2]) / slower:.2g}×" if "reference" in times else ""
            costs = (round(1e9 * each / load.pixels) for each in (forward, adjoint, normal))
            yield (
                "",
                "stored matrix" if name == "reference" else name,
                *costs,
                f"{theirs / slower:.3g}×",
                stored,
            )


def solves() -> Rows:
    yield (
        "workload",
        "back end",
        "steps",
        "seconds",
        "ns a frame pixel",
        "drizzle passes",
        "peak MiB",
        "allowed MiB",
    )
    names = [
        "cpu",
        *(each.name for each in open_backends() if each.device and not each.device.context.software),
    ]
    for load in (*BASE, *LARGE):
        frames = load.frames()
        theirs = drizzle_seconds(load, frames)
        allowed = 16 * load.pixels + 64 * (load.side * load.zoom) ** 2
        for name in names:
            solve = partial(
                gpusr.reconstruct, frames, load.transforms, zoom=load.zoom, method="paper", backend=name
            )
            steps = len(solve().facts["convergence"]) - 1
            ours = seconds(solve, 5)
            peak = peak_bytes(solve)
            yield (
                load.name,
                name,
                steps,
                ours,
                round(1e9 * ours / load.pixels),
                ours / theirs,
                peak >> 20,
                allowed >> 20,
            )


def sensors() -> Rows:
    yield "colour on cpu, 16 × 512², zoom 2", "A x, ns a frame pixel", "Aᵀ y", "AᵀA x"
    for name, model in {
        "plain": {},
        "mosaic": {"cfa": "RGGB"},
        "lens": {"lens": barrel_lens((512, 512))},
    }.items():
        yield (
            name,
            *(round(1e9 * each / COLOUR.pixels) for each in product_seconds(COLOUR, Backend("cpu"), **model)),
        )


def tiles() -> Rows:
    yield "paper, 16 × 1024², zoom 2", "tiles", "seconds", "against the first", "largest difference"
    load = replace(BASE[0], side=1024)
    solve = partial(gpusr.reconstruct, load.frames(), load.transforms, method="paper")
    first = None
    for memory in ("16GB", "256MB"):
        result = solve(memory=memory)
        taken = seconds(partial(solve, memory=memory), 15)
        first = first or (result.image, taken)
        difference = np.abs(result.image - first[0]).max()
        yield (
            f"--memory {memory}",
            result.facts["settings"]["tiles"],
            taken,
            taken / first[1],
            f"{difference:.0e}",
        )


def transfers() -> Rows:
    yield "a 2048² image into a texture and back", "ms"
    for device in [backend.device for backend in open_backends()[3:]]:
        from gpusr.gpu.textures import Planes
        from gpusr.gpu.transfer import HostTransfer

        image = device.xp.ones((1, 2048, 2048), np.float32)
        with device.context.current():
            texture = Planes(*image.shape)
            for transfer in {type(each): each for each in (HostTransfer(), device.new_transfer())}.values():

                def round_trip(transfer=transfer, texture=texture, image=image) -> None:
                    transfer.upload(texture, image)
                    transfer.download(texture, image)
                    to_host(image[0, 0, :1])

                yield (
                    "through the host" if isinstance(transfer, HostTransfer) else "by interop",
                    1e3 * seconds(round_trip),
                )
                transfer.release()
            texture.release()


def startup() -> Rows:
    yield "command", "seconds"
    for name, arguments in {
        "import gpusr": ["-c", "import gpusr"],
        "gpusr --help": ["-m", "gpusr", "--help"],
    }.items():
        yield (
            f"`{name}`",
            seconds(partial(subprocess.run, [sys.executable, *arguments], capture_output=True, check=True)),
        )


if __name__ == "__main__":
    print_tables(
        __doc__,
        [machine, job, counts, host_share, readying, operators, solves, sensors, tiles, transfers, startup],
    )
