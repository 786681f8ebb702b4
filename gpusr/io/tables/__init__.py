"""Small files of numbers: transforms, shifts and lens calibrations."""
