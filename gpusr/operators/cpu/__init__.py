"""The `cpu` back end: exact overlaps at a cost that does not grow with a pixel's area."""
