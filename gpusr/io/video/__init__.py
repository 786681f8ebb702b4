"""Video files, SER films, and the fields of interlaced video."""
