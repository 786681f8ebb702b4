"""Finds how frames move, and how their brightness differs."""
