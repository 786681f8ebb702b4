"""The blur that all frames share, each frame's own, and a camera's sharpening."""
