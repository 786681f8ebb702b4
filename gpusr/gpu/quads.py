"""Instanced draws of quads that the vertex shader places."""

from ctypes import c_void_p

import numpy as np
from OpenGL import GL

from ..runtime.arrays import HostArray


class Quads:
    """Instances, each with a row of vec4 attributes and up to `most_quads` quads of four shared vertices.

    Corner `gl_VertexID & 3` of quad `gl_VertexID >> 2` runs (0, 0), (1, 0), (0, 1), (1, 1).
    """

    def __init__(self) -> None:
        self._array = GL.glGenVertexArrays(1)
        self._buffers = GL.glGenBuffers(2)
        self._vectors = self._most_quads = 0

    def fill(self, attributes: HostArray, most_quads: int) -> None:
        """Set the instances, in place of any earlier ones."""
        GL.glBindVertexArray(self._array)
        contents: list[tuple[int, int, HostArray]] = [
            (0, GL.GL_ARRAY_BUFFER, np.ascontiguousarray(attributes, np.float32))
        ]
        if most_quads > self._most_quads:
            indices = (4 * np.arange(most_quads)[:, None] + [0, 1, 2, 2, 1, 3]).astype(np.uint32)
            contents.append((1, GL.GL_ELEMENT_ARRAY_BUFFER, indices))
        for number, target, values in contents:
            GL.glBindBuffer(target, self._buffers[number])
            GL.glBufferData(target, values.nbytes, values if values.size else None, GL.GL_STATIC_DRAW)
        for location in range(self._vectors, attributes.shape[1]):
            GL.glEnableVertexAttribArray(location)
            GL.glVertexAttribDivisor(location, 1)
        self._vectors = attributes.shape[1]
        self._most_quads = max(most_quads, self._most_quads)

    def draw(self, instances: range, quads: int, instances_per_draw: int) -> None:
        GL.glBindVertexArray(self._array)
        GL.glBindBuffer(GL.GL_ARRAY_BUFFER, self._buffers[0])
        stride = 16 * self._vectors
        for first in instances[::instances_per_draw]:
            if first:
                GL.glFlush()  # Windows resets a GPU that one submission keeps busy for two seconds
            for location in range(self._vectors):  # OpenGL 3.3 has no base instance
                offset = c_void_p(first * stride + 16 * location)
                GL.glVertexAttribPointer(location, 4, GL.GL_FLOAT, False, stride, offset)
            count = min(instances_per_draw, instances.stop - first)
            GL.glDrawElementsInstanced(GL.GL_TRIANGLES, 6 * quads, GL.GL_UNSIGNED_INT, None, count)

    def release(self) -> None:
        GL.glDeleteBuffers(2, self._buffers)
        GL.glDeleteVertexArrays(1, [self._array])
