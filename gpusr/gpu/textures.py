"""Textures that hold planes of numbers. All calls need a current context."""

from ctypes import c_void_p

from OpenGL import GL

from ..runtime.arrays import HostArray
from ..runtime.faults import DeviceError


class Texture:
    """Bare storage, read with texelFetch."""

    def __init__(self) -> None:
        self.name = GL.glGenTextures(1)
        self.bind(0)
        for parameter in (GL.GL_TEXTURE_MIN_FILTER, GL.GL_TEXTURE_MAG_FILTER):
            GL.glTexParameteri(GL.GL_TEXTURE_2D_ARRAY, parameter, GL.GL_NEAREST)

    def bind(self, unit: int) -> None:
        GL.glActiveTexture(GL.GL_TEXTURE0 + unit)
        GL.glBindTexture(GL.GL_TEXTURE_2D_ARRAY, self.name)

    def release(self) -> None:
        GL.glDeleteTextures(1, [self.name])


class IntegerPairs(Texture):
    """A constant (height, width, 2) array of uint32."""

    def __init__(self, values: HostArray) -> None:
        super().__init__()
        size = (values.shape[1], values.shape[0], 1)
        layout = (GL.GL_RG_INTEGER, GL.GL_UNSIGNED_INT)
        GL.glTexImage3D(GL.GL_TEXTURE_2D_ARRAY, 0, GL.GL_RG32UI, *size, 0, *layout, values)


class Planes(Texture):
    """(channels, height, width) float32 values that a shader can read, or draw to all at once."""

    def __init__(self, channels: int, height: int, width: int) -> None:
        super().__init__()
        self.channels = channels
        self.height = height
        self.width = width
        size = width, height, channels
        GL.glTexImage3D(GL.GL_TEXTURE_2D_ARRAY, 0, GL.GL_R32F, *size, 0, GL.GL_RED, GL.GL_FLOAT, None)
        self._framebuffer = GL.glGenFramebuffers(1)
        GL.glBindFramebuffer(GL.GL_FRAMEBUFFER, self._framebuffer)
        attachments = [GL.GL_COLOR_ATTACHMENT0 + channel for channel in range(channels)]
        for channel, attachment in enumerate(attachments):
            GL.glFramebufferTextureLayer(GL.GL_FRAMEBUFFER, attachment, self.name, 0, channel)
        GL.glDrawBuffers(channels, attachments)
        if GL.glCheckFramebufferStatus(GL.GL_FRAMEBUFFER) != GL.GL_FRAMEBUFFER_COMPLETE:
            self.release()
            raise DeviceError("this OpenGL driver cannot draw to float32 textures: use the cpu back end")

    def start_drawing(self, *, clear: bool) -> None:
        """Make draws add to these planes."""
        GL.glBindFramebuffer(GL.GL_FRAMEBUFFER, self._framebuffer)
        GL.glViewport(0, 0, self.width, self.height)
        GL.glEnable(GL.GL_BLEND)
        GL.glBlendFunc(GL.GL_ONE, GL.GL_ONE)
        if clear:
            GL.glClear(GL.GL_COLOR_BUFFER_BIT)

    def write(self, channel: int, rows: int, address: int) -> None:
        """Fill the first rows from host memory, or from an offset into the bound unpack buffer."""
        self.bind(0)
        box = 0, 0, channel, self.width, rows, 1
        GL.glTexSubImage3D(GL.GL_TEXTURE_2D_ARRAY, 0, *box, GL.GL_RED, GL.GL_FLOAT, c_void_p(address))

    def read(self, channel: int, rows: int, address: int) -> None:
        """Copy the first rows to host memory, or to an offset into the bound pack buffer."""
        GL.glBindFramebuffer(GL.GL_FRAMEBUFFER, self._framebuffer)
        GL.glReadBuffer(GL.GL_COLOR_ATTACHMENT0 + channel)
        GL.glReadPixels(0, 0, self.width, rows, GL.GL_RED, GL.GL_FLOAT, c_void_p(address))

    def release(self) -> None:
        GL.glDeleteFramebuffers(1, [self._framebuffer])
        super().release()


def present(pixels: HostArray, window_size: tuple[int, int]) -> None:
    """Stretch (height, width, 3) bytes over the window, with their first row at the top."""
    texture = Texture()
    framebuffer = GL.glGenFramebuffers(1)
    height, width, _ = pixels.shape
    GL.glPixelStorei(GL.GL_UNPACK_ALIGNMENT, 1)
    GL.glTexImage3D(
        GL.GL_TEXTURE_2D_ARRAY, 0, GL.GL_RGB8, width, height, 1, 0, GL.GL_RGB, GL.GL_UNSIGNED_BYTE, pixels
    )
    GL.glBindFramebuffer(GL.GL_READ_FRAMEBUFFER, framebuffer)
    GL.glFramebufferTextureLayer(GL.GL_READ_FRAMEBUFFER, GL.GL_COLOR_ATTACHMENT0, texture.name, 0, 0)
    GL.glBlitFramebuffer(0, height, width, 0, 0, 0, *window_size, GL.GL_COLOR_BUFFER_BIT, GL.GL_NEAREST)
    GL.glDeleteFramebuffers(1, [framebuffer])
    texture.release()
