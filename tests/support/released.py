"""What each release promised: its public interface, and the calls behind the files in tests/released.

Running this file with a release installed, and its commit as the argument, makes that release's files. They
are never made again by a later one.
"""

import dataclasses
import inspect
import json
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import typer

import gpusr

FOLDER = Path(__file__).resolve().parents[1] / "released"
COMMAND = "reconstruct burst -o out.npy --memory 3MB"
SECOND = FOLDER / "1ea238b"
THIRD = FOLDER / "5e56611"
# The jobs of version 3. A camera's pictures store shake, fringes, sharpening and the samples' noise.
THIRD_JOBS = {"camera": {"variance": True}, "bracket": {}}


def interface():
    """The public names with their signatures and members, and each command's flags."""
    from gpusr.cli.commands import app

    names = {}
    for name in gpusr.__all__:
        thing = getattr(gpusr, name)
        names[name] = (
            _parameters(thing)
            if inspect.isfunction(thing) or name in ("Lens", "Burst", "Registration")
            else None
        )
        if inspect.isclass(thing):
            fields = (
                [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            )
            for member in sorted({*fields, *dir(thing)}):
                if not member.startswith("_"):
                    value = getattr(thing, member, None)
                    names[f"{name}.{member}"] = _parameters(value) if inspect.isroutine(value) else None
    flags = {
        f"{name} {flag}": [option.required, option.multiple, str(option.default)]
        for name, command in typer.main.get_command(app).commands.items()
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
    }
    return {"names": names, "flags": flags, "commands": sorted(typer.main.get_command(app).commands)}


def _parameters(function):
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def with_every_input(**more):
    """A call that has one of each thing that a job's fingerprint covers."""
    burst = gpusr.read_frames(FOLDER / "raw")
    masks, level = np.ones((64, 64), bool), np.ones((64, 64), np.float32)
    masks[20:24, 30:36] = False
    return gpusr.reconstruct(
        burst,
        gpusr.Registration.load(FOLDER / "transforms.json"),
        zoom=1.5,
        method="paper",
        damping=0.1,
        masks=masks,
        reference=1,
        roi=(2, 2, 60, 40),
        psf=np.outer([1, 6, 1], [1, 6, 1]),
        lens=gpusr.Lens([[60, 0, 31.5], [0, 60, 31.5], [0, 0, 1]], [-0.001, 0, 0, 0]),
        dark=512 * level,
        flat=4000 * level,
        develop=False,
        backend="cpu",
        **more,
    )


def with_local_motion(**more):
    """A job of version 2 that stores local motion, a sensor's pattern and a blur."""
    return gpusr.reconstruct(
        np.load(SECOND / "frames.npy"), local_motion=True, psf=0.3, backend="cpu", **more
    )


def third_job(name, **more):
    return gpusr.reconstruct(np.load(THIRD / f"{name}-frames.npy"), backend="cpu", **THIRD_JOBS[name], **more)


def _write_interface(folder):
    text = json.dumps(interface(), separators=(",", ":")).replace('],"', '],\n"')
    (folder / "interface.json").write_text(text + "\n")


def _stop_halfway(stage, fraction):
    if stage == "solving" and fraction > 0.55:
        raise KeyboardInterrupt


def _make_first():
    from contextlib import nullcontext

    from PIL import Image

    from bursts import simulate
    from cameras import write_dng
    from gpusr.cli import commands
    from gpusr.tiling import plan
    from needs import as_bytes

    def run(line, progress=None):
        commands.progress_bar = lambda: nullcontext(progress)
        with suppress(SystemExit):
            commands.app(line.split())

    os.chdir(FOLDER)
    warnings.simplefilter("ignore")
    _write_interface(FOLDER)
    frames = simulate("astronaut", 6, size=128, colour=True).frames
    frames *= np.linspace(1, 0.8, 6, dtype=np.float32)[:, None, None, None]
    frames[4] = 0  # to be left out
    for name in ("burst", "raw"):
        Path(name).mkdir()
    for index, frame in enumerate(frames):
        Image.fromarray(as_bytes(frame.mean(axis=2))).save(f"burst/{index}.png")
        write_dng(f"raw/{index}.dng", frame / 2)
    run("register burst -o transforms.json")
    run(f"{COMMAND} --report report.json")
    Path("out.npy").rename("image.npy")
    run(COMMAND, _stop_halfway)
    Path(".out.npy.gpusr-job").rename("command-job")
    plan.LARGEST_SIDE = 32
    with suppress(KeyboardInterrupt):
        with_every_input(checkpoint="python-job", progress=_stop_halfway)


def _make_second():
    import scenes
    from gpusr.tiling import plan
    from needs import as_bytes

    SECOND.mkdir()
    warnings.simplefilter("ignore")
    _write_interface(SECOND)
    frames = as_bytes(0.1 + 0.5 * scenes.with_depth(6, 128).frames)
    frames[:, 50, 12] = 255  # a hot pixel
    np.save(SECOND / "frames.npy", frames)
    plan.LARGEST_SIDE = 64
    result = with_local_motion()
    np.save(SECOND / "image.npy", result.image.astype(np.float16))
    result.save_report(SECOND / "report.json")
    with suppress(KeyboardInterrupt):
        with_local_motion(checkpoint=SECOND / "job", progress=_stop_halfway)


def _make_third():
    import cv2

    from bursts import scene, simulate
    from gpusr.tiling import plan
    from needs import as_bytes

    THIRD.mkdir()
    warnings.simplefilter("ignore")
    _write_interface(THIRD)
    picture = scene("astronaut", True)[60:, 110:].copy()
    light = simulate(picture, 3, size=96, colour=True, noise=0.002).frames.clip(0) ** 2.2
    exposures = np.reshape([2, 0.5, 8], (3, 1, 1, 1))
    np.save(THIRD / "bracket-frames.npy", as_bytes((light * exposures) ** (1 / 2.2)))
    picture[..., 0] = np.roll(picture[..., 0], 1, axis=1)  # a colour fringe
    frames = simulate(picture, 6, size=96, colour=True).frames
    frames[2] = cv2.blur(frames[2], (5, 1))  # a shaken frame
    # A camera smooths the colour, and sharpens the brightness.
    greys = frames.mean(axis=3, keepdims=True)
    sharpened = [cv2.GaussianBlur(each, (0, 0), 0.9) for each in frames - 2 * greys] + 2 * greys
    np.save(THIRD / "camera-frames.npy", as_bytes(sharpened))
    for name, side in (("camera", 48), ("bracket", 48)):
        plan.LARGEST_SIDE = side
        result = third_job(name)
        np.save(THIRD / f"{name}-image.npy", result.image.astype(np.float16))
        result.save_report(THIRD / f"{name}-report.json")
        with suppress(KeyboardInterrupt):
            third_job(name, checkpoint=THIRD / f"{name}-job", progress=_stop_halfway)


if __name__ == "__main__":
    {"eda1e52": _make_first, "1ea238b": _make_second, "5e56611": _make_third}[sys.argv[1]]()
