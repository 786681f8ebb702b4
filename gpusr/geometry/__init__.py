"""Grids, homographies and lenses. Imports nothing else of gpusr."""
