"""FITS files: frames, their error and flag extensions, world coordinates, and results."""
