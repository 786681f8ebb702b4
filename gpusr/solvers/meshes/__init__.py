"""Refits the meshes of local motion during a solve."""
