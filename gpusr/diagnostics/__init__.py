"""Checks of the machine and of the back ends, for `gpusr doctor` and `gpusr compare`."""
