"""Instanced draws of quads that the vertex shader places."""

from ctypes import c_void_p

import numpy as np
from OpenGL import GL

from ..runtime.arrays import HostArray


class Quads:
    """Instances, each with a row of vec4 attributes and up to `most_quads` quads of four shared vertices.

    Corner `gl_VertexID & 3` of quad `gl_VertexID >> 2` runs (0, 0), (1, 0), (0, 1), (1, 1).
    """

    def __init__(self, attributes: HostArray, most_quads: int) -> None:
        self.count, self._vectors = attributes.shape[:2]
        self._array, self._buffers = GL.glGenVertexArrays(1), GL.glGenBuffers(2)
        GL.glBindVertexArray(self._array)
        indices = (4 * np.arange(most_quads)[:, None] + [0, 1, 2, 2, 1, 3]).astype(np.uint32)
        contents = {
            GL.GL_ARRAY_BUFFER: np.ascontiguousarray(attributes, np.float32),
            GL.GL_ELEMENT_ARRAY_BUFFER: indices,
        }
        for buffer, (target, values) in zip(self._buffers, contents.items(), strict=True):
            GL.glBindBuffer(target, buffer)
            GL.glBufferData(target, values.nbytes, values, GL.GL_STATIC_DRAW)
        for location in range(self._vectors):
            GL.glEnableVertexAttribArray(location)
            GL.glVertexAttribDivisor(location, 1)

    def draw(self, quads: int, instances_per_draw: int) -> None:
        GL.glBindVertexArray(self._array)
        GL.glBindBuffer(GL.GL_ARRAY_BUFFER, self._buffers[0])
        stride = 16 * self._vectors
        for first in range(0, self.count, instances_per_draw):
            if first:
                GL.glFlush()  # Windows resets a GPU that one submission keeps busy for two seconds
            for location in range(self._vectors):  # OpenGL 3.3 has no base instance
                offset = c_void_p(first * stride + 16 * location)
                GL.glVertexAttribPointer(location, 4, GL.GL_FLOAT, False, stride, offset)
            instances = min(instances_per_draw, self.count - first)
            GL.glDrawElementsInstanced(GL.GL_TRIANGLES, 6 * quads, GL.GL_UNSIGNED_INT, None, instances)

    def release(self) -> None:
        GL.glDeleteBuffers(2, self._buffers)
        GL.glDeleteVertexArrays(1, [self._array])
