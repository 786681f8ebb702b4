"""OpenGL contexts, programs, textures and CUDA interop. Knows nothing of super-resolution."""
