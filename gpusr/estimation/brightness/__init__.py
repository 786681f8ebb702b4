"""How bright each frame is: its exposure, gain, offset and shading, and the camera's tone curve."""
