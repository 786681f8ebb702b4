"""The interactive window. The pipeline runs in another process, so the window never waits for it."""
