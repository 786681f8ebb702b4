"""OpenGL contexts in GLFW windows: hidden where there is no EGL, visible for the viewer."""

import re
import sys
import threading
import warnings


class WindowSurface:
    """A core 3.3 context. GLFW requires that the main thread creates it."""

    api = "GLFW"

    def __init__(self, size: tuple[int, int] = (16, 16), title: str = "gpusr", visible: bool = False) -> None:
        if sys.platform == "darwin" and threading.current_thread() is not threading.main_thread():
            raise RuntimeError("macOS opens windows only on the main thread, and so not on a worker")
        try:
            import glfw
        except ImportError as error:
            raise RuntimeError(f"GLFW does not load: {error}") from None
        self.glfw = glfw
        # GLFW's binding reports errors as warnings.
        with warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always")
            self.window = None
            if glfw.init():
                glfw.window_hint(glfw.VISIBLE, visible)
                glfw.window_hint(glfw.CONTEXT_VERSION_MAJOR, 3)
                glfw.window_hint(glfw.CONTEXT_VERSION_MINOR, 3)
                glfw.window_hint(glfw.OPENGL_PROFILE, glfw.OPENGL_CORE_PROFILE)
                glfw.window_hint(glfw.OPENGL_FORWARD_COMPAT, True)  # macOS gives no core context without
                self.window = glfw.create_window(*size, title, None, None)
        if not self.window:
            # Each reads like: (65550) b'X11: Failed to open display'
            reasons = [re.sub(r"^\(\d+\) b.(.*).$", r"\1", str(each.message)) for each in complaints]
            raise RuntimeError("; ".join(reasons) or "no window opened")

    def make_current(self) -> None:
        self.glfw.make_context_current(self.window)

    def release_current(self) -> None:
        self.glfw.make_context_current(None)

    def destroy(self) -> None:
        self.glfw.destroy_window(self.window)
