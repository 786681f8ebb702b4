"""Files: one reader for each family of formats, writers, and transform and lens files."""
