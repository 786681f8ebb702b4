"""GLSL programs, from the files in shaders/."""

import re
from collections.abc import Mapping
from pathlib import Path

from OpenGL import GL

from ..runtime.faults import DeviceError

_PACKAGE = Path(__file__).resolve().parents[1]
# The wheel holds the folder inside the package; a checkout holds it beside.
SHADERS = _PACKAGE / "shaders" if (_PACKAGE / "shaders").is_dir() else _PACKAGE.parent / "shaders"


def shader_source(name: str, definitions: Mapping[str, int]) -> str:
    header = "".join(f"#define {key} {int(value)}\n" for key, value in definitions.items())
    return f"#version 330 core\n{header}{_with_includes(name)}"


def _with_includes(name: str) -> str:
    text = (SHADERS / name).read_text(encoding="ascii")
    return re.sub(r'^#include "(.+)"$', lambda match: _with_includes(match[1]), text, flags=re.MULTILINE)


class Program:
    def __init__(self, vertex: str, fragment: str, definitions: Mapping[str, int]) -> None:
        self._name = GL.glCreateProgram()
        self._locations: dict[str, int] = {}
        for kind, file in ((GL.GL_VERTEX_SHADER, vertex), (GL.GL_FRAGMENT_SHADER, fragment)):
            shader = GL.glCreateShader(kind)
            GL.glShaderSource(shader, shader_source(file, definitions))
            GL.glCompileShader(shader)
            if not GL.glGetShaderiv(shader, GL.GL_COMPILE_STATUS):
                raise DeviceError(f"the driver cannot compile {file}: {GL.glGetShaderInfoLog(shader)!r}")
            GL.glAttachShader(self._name, shader)
            GL.glDeleteShader(shader)  # it lives on until the program goes
        GL.glLinkProgram(self._name)
        if not GL.glGetProgramiv(self._name, GL.GL_LINK_STATUS):
            raise DeviceError(f"the driver cannot link {fragment}: {GL.glGetProgramInfoLog(self._name)!r}")

    def use(self, **uniforms: int | float | tuple[float, ...]) -> None:
        """Make it the current program. An int sets an int or a sampler; the rest set floats."""
        GL.glUseProgram(self._name)
        for name, value in uniforms.items():
            if name not in self._locations:
                self._locations[name] = GL.glGetUniformLocation(self._name, name)
            if isinstance(value, int):
                GL.glUniform1i(self._locations[name], value)
            else:
                values = value if isinstance(value, tuple) else (value,)
                getattr(GL, f"glUniform{len(values)}f")(self._locations[name], *values)

    def release(self) -> None:
        GL.glDeleteProgram(self._name)
