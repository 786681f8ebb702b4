"""Bursts, the sensor that took them, and colour."""
