"""The GLFW window: turns input into changes of the scene and orders to the worker."""

import multiprocessing
import queue
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry.window import Window
from ..gpu.context import Context
from ..gpu.window import WindowSurface
from ..io.writing import check_output
from ..pipeline.files import Job
from ..runtime.arrays import HostArray
from ..runtime.printable import printable
from .scene import Scene
from .worker import serve

SIZE = (1100, 760)
GRIP = 8  # window pixels either side of the split line


def show(job: Job, output: Path) -> None:
    """Returns when the window is closed."""
    check_output(output, None, force=True)
    try:
        context = Context(WindowSurface(SIZE, "gpusr", visible=True))
    except RuntimeError as error:
        raise RuntimeError(
            f"there is no display to open a window on ({error}): "
            "run gpusr reconstruct with --report run.html, and open that page"
        ) from None
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    worker = spawn.Process(target=serve, args=(theirs, job, output), daemon=True)
    worker.start()
    theirs.close()
    try:
        with context.current():
            _Viewer(context.surface, ours).run()
    finally:
        worker.terminate()
        worker.join()
        context.close()


class _Viewer:
    def __init__(self, surface: Any, connection: Connection) -> None:
        self._glfw = surface.glfw
        self._window = surface.window
        self._connection = connection
        self._scene = Scene(SIZE)
        self._cursor = np.zeros(2)
        self._stale = True
        self._dragging: str | None = None
        self._saves = 0  # asked for, and not yet answered
        self._replies: queue.Queue[tuple[Any, ...]] = queue.Queue(4)
        handlers = {
            "key": self._on_key,
            "char": self._on_character,
            "scroll": lambda _, steps: self._scene.magnify(1.25**steps, self._cursor),
            "mouse_button": self._on_button,
            "cursor_pos": self._on_move,
            "window_refresh": lambda: None,
        }
        for event, handler in handlers.items():
            getattr(self._glfw, f"set_{event}_callback")(self._window, self._then_repaint(handler))
        # A large picture takes a while to come through the pipe.
        threading.Thread(target=self._receive, daemon=True).start()

    def run(self) -> None:
        from ..gpu.textures import present

        glfw = self._glfw
        scene = self._scene
        while not glfw.window_should_close(self._window) or self._saves:
            glfw.wait_events_timeout(1 / 60)
            for _ in range(self._replies.qsize()):
                self._apply(*self._replies.get())
            size = glfw.get_window_size(self._window)
            if (self._stale or size != scene.size) and min(size):
                scene.size = size
                self._stale = False
                present(scene.paint(), glfw.get_framebuffer_size(self._window))
                glfw.swap_buffers(self._window)
                glfw.set_window_title(
                    self._window, f"gpusr: {scene.status}".encode(errors="replace").decode()
                )

    def _receive(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                self._replies.put(self._connection.recv())
        self._replies.put(
            ("failed", RuntimeError("the solver's process died: try a lower --memory, or --roi"))
        )

    def _apply(self, kind: str, *contents: Any) -> None:
        scene = self._scene
        self._stale = True
        if kind == "failed":
            raise contents[0]
        if kind == "layer":
            name, scene.layers[contents[0]] = contents
            if name in ("reference", "result"):
                scene.layers.pop("frame", None)
                scene.fit()
        elif kind == "patch":
            x, y, pixels = contents
            scene.layers["result"].pixels[y : y + pixels.shape[0], x : x + pixels.shape[1]] = pixels
        elif kind == "label":
            scene.layers["result"].label = contents[0]
        elif kind == "answered":
            self._saves -= contents[0] == "save"
        else:
            scene.status = printable(contents[0])
            if kind == "note":
                print(scene.status, file=sys.stderr)

    def _then_repaint(self, handler: Any) -> Any:
        def callback(_window: object, *details: Any) -> None:
            handler(*details)
            self._stale = True

        return callback

    def _on_key(self, key: int, _code: int, action: int, _modifiers: int) -> None:
        glfw = self._glfw
        if action != glfw.RELEASE and key in (glfw.KEY_LEFT, glfw.KEY_RIGHT):
            self._connection.send(("step", 1 if key == glfw.KEY_RIGHT else -1))
        elif key == glfw.KEY_ESCAPE:
            glfw.set_window_should_close(self._window, True)

    def _on_character(self, code: int) -> None:
        """Letters go by what they type, which suits any keyboard layout."""
        scene = self._scene
        match chr(code).lower():
            case "+" | "=":
                scene.magnify(1.5)
            case "-":
                scene.magnify(1 / 1.5)
            case "f":
                scene.fit()
            case "l":
                scene.split = 0.5 if scene.split is None else None
            case " " if scene.layers.pop("frame", None):
                scene.status = "the result"
            case "a":
                self._connection.send(("solve", None))
            case "s":
                self._saves += 1
                self._connection.send(("save", None))
            case "h" | "?":
                scene.help = not scene.help
            case "q":
                self._glfw.set_window_should_close(self._window, True)

    def _on_button(self, button: int, action: int, modifiers: int) -> None:
        glfw = self._glfw
        scene = self._scene
        if action == glfw.RELEASE:
            if scene.selection:
                self._reconstruct(*scene.selection)
            self._dragging = scene.selection = None
        elif button == glfw.MOUSE_BUTTON_RIGHT or modifiers & glfw.MOD_SHIFT:
            scene.selection = self._cursor, self._cursor
        else:
            on_line = scene.split is not None and abs(self._cursor[0] - scene.split * scene.size[0]) <= GRIP
            self._dragging = "split" if on_line else "picture"

    def _on_move(self, x: float, y: float) -> None:
        scene = self._scene
        before = self._cursor
        self._cursor = np.array([x, y])
        if scene.selection:
            scene.selection = scene.selection[0], self._cursor
        elif self._dragging == "split":
            scene.split = float(np.clip(x / scene.size[0], 0, 1))
        elif self._dragging == "picture":
            scene.centre = scene.centre - (self._cursor - before) / scene.scale

    def _reconstruct(self, *corners: HostArray) -> None:
        if whole := self._scene.layers.get("reference"):
            low, high = np.rint(np.sort([self._scene.to_frame(each) for each in corners], axis=0)).astype(int)
            region = Window(*low.tolist(), *(high - low).tolist()).clipped(whole.region)
            if min(region.shape):
                self._connection.send(("solve", region))
