"""Ordinary pictures and arrays: PNG, JPEG, HEIF, TIFF, Netpbm and .npy."""
