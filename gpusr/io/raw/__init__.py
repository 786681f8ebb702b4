"""Cameras' raw files, and results as DNG."""
