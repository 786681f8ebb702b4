"""Solves a large image piece by piece: the memory plan, finished tiles on disk, and clusters."""
