"""A quick stand-in for the polygon operator, for frames that hardly turn."""
