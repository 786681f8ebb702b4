"""Drives the real window on a virtual screen, and looks at what it shows."""

import subprocess

import cv2
import numpy as np
from PIL import Image, ImageGrab

import gpusr
from gpusr.viewer.scene import ACCENT
from needs import GPUSR, need_program, wait_for


class Screen:
    def __init__(self, environment, process):
        self._environment, self._process = environment, process
        self.window = wait_for(lambda: self.send("search --onlyvisible --name gpusr"), "the window")
        self.send(f"windowmove {self.window} 0 0 windowfocus {self.window} mousemove 300 300")

    def send(self, line):
        assert self._process.poll() is None, self._process.stderr.read()
        finished = subprocess.run(
            [need_program("xdotool"), *line.split()], env=self._environment, capture_output=True
        )
        return finished.stdout.decode().strip()

    def drag(self, button, start, end):
        self.send(
            "mousemove {} {} mousedown {} mousemove {} {} mouseup {}".format(*start, button, *end, button)
        )

    def says(self, text):
        wait_for(lambda: text in self.send(f"getwindowname {self.window}"), text)

    def grab(self):
        return np.asarray(ImageGrab.grab((0, 0, 1100, 732), xdisplay=self._environment["DISPLAY"]))

    def shows(self, condition, what):
        wait_for(lambda: condition(self.grab()), what)


def resembles(shot, image):
    """The picture, fitted into the window."""
    seen = cv2.resize(shot[15:717, 199:901, 0], image.shape[::-1], interpolation=cv2.INTER_AREA)
    return np.abs(seen - image.clip(0, 255)).mean() < 1.5


def line_at(shot, column):
    return (shot[100:600, column] == ACCENT).all()


def test_the_viewer(folder, display):
    burst = gpusr.read_frames(folder)
    result = gpusr.reconstruct(burst).image
    with subprocess.Popen(
        [*GPUSR, "view", "burst", "-o", "seen.png"], env=display, stderr=subprocess.PIPE
    ) as process:
        try:
            screen = Screen(display, process)
            screen.says("done: 96")
            screen.shows(lambda shot: line_at(shot, 550), "the split")
            screen.drag(1, (550, 300), (1000, 300))
            lanczos = gpusr.reconstruct(burst, method="lanczos").image
            screen.shows(lambda shot: resembles(shot, lanczos) and not resembles(shot, result), "Lanczos")
            screen.send("key l")
            screen.shows(lambda shot: resembles(shot, result), "the result")
            fitted = screen.grab()
            screen.drag(1, (400, 300), (450, 330))
            screen.shows(
                lambda shot: np.array_equal(shot[130:630, 350:750], fitted[100:600, 300:700]), "a pan"
            )
            screen.send("click --repeat 4 --delay 1 4")
            screen.shows(lambda shot: shot[50:700, 50:190].std() > 10, "a zoom")
            screen.send("key f key Right key Right")
            screen.says("frame 2 of")
            screen.send("key space key h")
            screen.shows(lambda shot: (shot[40, 30:490] == ACCENT).all(), "the help")
            screen.send("key h key s")
            screen.says("saved seen.png")
            screen.drag(3, (375, 190), (726, 483))
            screen.says("done: 48")
            screen.send("key s key q")
            assert process.wait(120) == 0
        finally:
            process.kill()
    assert np.abs(np.asarray(Image.open("seen.png")) - result.clip(0, 255)).max() <= 0.51
    assert Image.open("seen-2.png").size == (48, 40)


def test_bad_input_closes_the_window_with_one_line(folder, display):
    finished = subprocess.run(
        [*GPUSR, "view", "burst", "--zoom", "0"], env=display, capture_output=True, text=True, timeout=120
    )
    assert (finished.returncode, finished.stderr.count("\n")) == (1, 1) and "zoom" in finished.stderr


def test_without_a_display_it_points_to_the_report(folder, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    finished = subprocess.run([*GPUSR, "view", "burst"], capture_output=True, text=True, timeout=120)
    assert finished.returncode == 1 and "no display" in finished.stderr and "--report" in finished.stderr
